"""How dependable is a cluster of 2 x 20 workstations? One small model answers for every time."""

import kryduce as kd

chain = kd.models.cluster(20)
model = kd.aggregate(chain, horizon=10_000)
print(chain, model, sep="\n")

for hours in (1, 100, 10_000):
    down = model.expectation("time_not_min", hours)
    lost = model.cumulative("time_not_min", hours)
    print(f"\nafter {hours} hours")
    print(f"  below minimum service:  {float(down):.3e} +- {down.error:.0e}")
    print(f"  hours lost so far:      {float(lost):.3e} +- {lost.error:.0e}")

print("\nany outage within a year:", kd.reachability(chain, None, "!minimum", 8760))
