"""APS with the noise of the draws taken out, and, at steady state, several steps deep.

Each level forgets more of the real state, and costs as much as the states that it reaches.
"""

from analyzer.methods.hypothetical import Hypothetical
from analyzer.question import Question
from schemas.errors import log

DEFAULT_DEPTH = 2


class Lookahead(Hypothetical):
    name = "lookahead"
    uses_draws = False

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        if question.steady:
            self.depth = question.options.depth or DEFAULT_DEPTH
        elif (question.options.depth or 1) > 1:
            log.info("Over time, lookahead looks one step ahead; --depth is for the steady state.")
