"""Large matrices as the algorithms see them: operators, pencils and shifted solves."""
