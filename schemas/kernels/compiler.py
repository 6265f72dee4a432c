"""Turn expression trees into programs for the register machine."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from schemas.expressions.trees import ZERO, Expr, apply, fold, rebuilt, walk
from schemas.kernels.machine import OPCODES, Program

_OPCODE = {name: code for code, name in enumerate(OPCODES)}
_MAX_UNROLLED_POWER = 8


def compile_program(outputs: Sequence[Expr], inputs: Sequence[Expr]) -> Program:
    """`inputs` must hold every symbol of `outputs`, and time if they use it."""
    roots = fold(outputs, _lower)
    nodes = walk(roots)
    instructions = _fuse(nodes, roots)
    register = {node: i for i, node in enumerate(inputs)}
    values = [0.0] * len(inputs)
    for node in nodes:
        if node.op == "number":
            register[node] = len(values)
            values.append(node.value)

    last_use = {a: node for node, (_, operands) in instructions.items() for a in operands}
    kept = set(roots)
    free: list[int] = []
    code = []
    for node, (op, operands) in instructions.items():
        # The result is placed before its operands are freed: loops need them apart to vectorise.
        if not free:
            free.append(len(values))
            values.append(0.0)
        register[node] = free.pop()
        padded = (operands * 3)[:3] if len(operands) < 3 else operands
        code.append([_OPCODE[op], register[node], *(register[a] for a in padded)])
        done = [a for a in dict.fromkeys(operands) if a.args and last_use[a] is node]
        free.extend(register[a] for a in done if a not in kept)
    return Program(
        code=np.array(code, dtype=np.uint32).reshape(-1, 5),
        registers=np.array(values),
        outputs=np.array([register[root] for root in roots], dtype=np.uint32),
    )


def _lower(node: Expr, args: list[Expr]) -> Expr:
    """The same value from the operations that the machine has."""
    match node.op, args:
        case _, []:
            return node
        case "gt", [a, b]:
            return apply("lt", b, a)
        case "ge", [a, b]:
            return apply("le", b, a)
        case "neg", [a]:
            return ZERO - a
        case "not", [a]:
            return apply("eq", a, ZERO)
        case "pow", [a, b] if b.op == "number" and b.value in range(2, _MAX_UNROLLED_POWER + 1):
            power = a
            for _ in range(int(b.value) - 1):
                power = power * a
            return power
    return rebuilt(node, args)


def _fuse(nodes: list[Expr], roots: list[Expr]) -> dict[Expr, tuple[str, tuple[Expr, ...]]]:
    """The instructions in order. A product that is used once joins the instruction that uses it."""
    uses = Counter([*roots, *(a for node in nodes for a in node.args)])
    instructions: dict[Expr, tuple[str, tuple[Expr, ...]]] = {}
    for node in nodes:
        if not node.args:
            continue
        instruction = node.op, node.args
        if node.op in ("mul", "add"):
            for inner, other in (node.args, node.args[::-1]):
                if uses[inner] == 1 and inner.args and instructions[inner][0] == "mul":
                    del instructions[inner]
                    instruction = "mul3" if node.op == "mul" else "muladd", (*inner.args, other)
                    break
        instructions[node] = instruction
    return instructions
