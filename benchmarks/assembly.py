"""Check in the generated assembly that the lockstep loop is vectorised. For x86-64.

python -m benchmarks.assembly
"""

import re
from typing import Any

import allsteps
from benchmarks import tables
from recorder.simulators.direct.simulator import LANES, Direct
from schemas.kernels.ir import parse, target_machine
from schemas.model.network import Network

_COUNTED = {
    "vector arithmetic": r"\bv?(?:add|sub|mul|div)pd\b",
    "scalar arithmetic": r"\bv?(?:add|sub|mul|div)sd\b",
    "vector multiplications of the generator": r"\bv?pmul(?:udq|lq)\b",
    "calls": r"\bcallq?\b",
}


def measure() -> list[dict[str, Any]]:
    rows = []
    for name in ("dimerization", "vilar"):
        network = Network(allsteps.load_model(name)._resolved)
        loop = Direct(network, 1, 1).step_loop(LANES)
        text = target_machine().emit_assembly(parse(loop.module()))
        widest = next((kind for kind in ("zmm", "ymm", "xmm") if kind in text), None)
        counts = {label: len(re.findall(pattern, text)) for label, pattern in _COUNTED.items()}
        rows.append({"model": name, "registers": widest} | counts)
    return rows


if __name__ == "__main__":
    print(tables.of_rows(measure()))
