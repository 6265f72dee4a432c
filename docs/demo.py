"""Record and analyze the first example of Lipshtat (2007), and compare with the exact answer."""

import tempfile
from math import sqrt

from scipy.special import iv

import allsteps

model = allsteps.load_model("dimerization")
k1, k2, k3 = (model.parameters[name] for name in ("k1", "k2", "k3"))
x = 2 * sqrt(2 * k1 / k3)
exact = sqrt(k1 / (2 * k3)) * iv(k2 / k3, x) / iv(k2 / k3 - 1, x)

print("Recording 2,000 runs of dimerization. The first time, kernels compile for some seconds.")
with tempfile.TemporaryDirectory() as folder:
    archive = allsteps.record(model, f"{folder}/d.h5", t_end=160, runs=2000, seed=1)
    table = allsteps.analyze(archive, method="tf,aps", of="S1", burn_in=10)

print(f"\nThe steady mean of S1, from {archive.steps:,} steps:\n")
print(f"  exact  {exact:.6f}")
for row in table.itertuples():
    print(f"  {row.method:5}  {row.estimate:.6f} +- {row.stderr:.6f}   gain {row.gain:.1f}")
