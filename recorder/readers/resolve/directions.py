"""Channels that are never negative, for laws that may be.

What a law has below zero belongs to the opposite channel. That keeps the net rate, and so the
deterministic limit.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from recorder.readers.resolve.draft import NetLaw
from recorder.readers.resolve.net_laws import Participants, idle_catalysts
from recorder.readers.resolve.trials import TrialStates
from schemas.errors import listing
from schemas.expressions.trees import ZERO, Expr, apply
from schemas.model.resolved import Note, Reaction

_SPLIT = "Net laws are split into a .forward and a .reverse channel: {}."
_MISLABELLED = (
    "The law of {} is forward minus reverse though the reaction is marked irreversible. "
    "It is split into a .forward and a .reverse channel."
)
_BACKWARDS = (
    "The law of {} may be negative and cannot be split into forward minus reverse, so the reaction "
    "runs backwards, as a .reverse channel, while it is. Its noise is then the least possible. "
    "Write two reactions to give each direction its own rate."
)
_DOUBTFUL = (
    "A difference in the law of {} is not clearly forward minus reverse, so it stays in one "
    "channel. If it is, write two reactions; if not, mark the reaction irreversible "
    "('=>' in Antimony)."
)
_ONE_WAY = (
    "The law of {} may be forward minus reverse, but the reaction is marked irreversible, so it "
    "stays one channel. To split it, mark it reversible ('->' in Antimony)."
)
_CUT_OFF = (
    "The law of {} may be negative while its reactants are lacking. The reaction is marked "
    "irreversible, so it does not fire then. To let it run backwards, mark it reversible "
    "('->' in Antimony)."
)


def settle_directions(
    channels: Sequence[Reaction],
    laws: Mapping[str, NetLaw],
    trials_of: Callable[[Sequence[Reaction]], TrialStates],
) -> tuple[list[Reaction], list[Note]]:
    """A channel that is added comes last, so that the others keep their codes."""
    settled = {channel.name: channel for channel in channels}
    waiting = dict(laws)
    while True:
        # A new channel opens new states, in which other laws may be negative.
        trials = trials_of(list(settled.values()))
        changed = [
            name for name, law in waiting.items() if _make_nonnegative(name, law, settled, trials)
        ]
        if not changed:
            break
        waiting = {name: law for name, law in waiting.items() if name not in changed}
    decisions: dict[str, list[str]] = {}
    for name, law in laws.items():
        for text in _decisions(name, law, settled, trials):
            decisions.setdefault(text, []).append(name)
    notes = [Note(text.format(listing(names)), text != _SPLIT) for text, names in decisions.items()]
    return list(settled.values()), notes


def _make_nonnegative(
    name: str, net: NetLaw, channels: dict[str, Reaction], trials: TrialStates
) -> bool:
    """Change the reaction's channels if one may be negative, and say whether that was so."""
    if name in channels:
        return net.two_way and _run_backwards(name, channels, trials)
    pair = channels[f"{name}.forward"], channels[f"{name}.reverse"]
    if not any(trials.may_be_negative(channel.law) for channel in pair):
        return False
    if any(trials.points_backwards(channel.law) for channel in pair):
        # These are no rates: they stand over a negative denominator, for instance.
        del channels[pair[0].name], channels[pair[1].name]
        channels[name] = replace(pair[0], name=name, law=net.law)
        _run_backwards(name, channels, trials)
        return True
    for own, opposite in (pair, pair[::-1]):
        law = _above_zero(own.law, trials) + _below_zero(opposite.law, trials)
        channels[own.name] = replace(own, law=law)
    return True


def _run_backwards(name: str, channels: dict[str, Reaction], trials: TrialStates) -> bool:
    forward = channels[name]
    if not trials.may_be_negative(forward.law):
        return False
    left, right = Counter(forward.reactants), Counter(forward.products)
    idle = idle_catalysts(forward.law, Participants(left, right, set()))
    channels[name] = replace(forward, law=_above_zero(forward.law, trials))
    channels[f"{name}.reverse"] = Reaction(
        f"{name}.reverse", dict(right - idle), dict(left - idle), _below_zero(forward.law, trials)
    )
    return True


def _above_zero(law: Expr, trials: TrialStates) -> Expr:
    return apply("max", law, ZERO) if trials.may_be_negative(law) else law


def _below_zero(law: Expr, trials: TrialStates) -> Expr:
    if not trials.may_be_negative(law):
        return ZERO
    part = apply("max", -law, ZERO)
    # A law may be 0/0 without its reactants. With them, its own channel reports that.
    undefined = np.isnan(trials.rates(law)).any()
    return apply("if", apply("eq", law, law), part, ZERO) if undefined else part


def _decisions(
    name: str, net: NetLaw, channels: Mapping[str, Reaction], trials: TrialStates
) -> Iterator[str]:
    if name not in channels:
        yield _SPLIT if net.reversible else _MISLABELLED
        if net.reversible and net.doubtful:
            yield _DOUBTFUL
    elif f"{name}.reverse" in channels:
        yield _BACKWARDS
    elif net.doubtful:
        yield _DOUBTFUL if net.reversible else _ONE_WAY
    elif not net.two_way and _is_cut_off(channels[name], trials):
        yield _CUT_OFF


def _is_cut_off(channel: Reaction, trials: TrialStates) -> bool:
    """With its reactants a negative law stops the run. Without them, nothing would tell."""
    if not trials.may_be_negative(channel.law):
        return False
    return bool(((trials.rates(channel.law) < 0) & (trials.values(channel.can_fire) == 0)).any())
