"""Ranking and the inbox by themselves, with no search."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.frozen import Frozen
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.inbox import Inbox, Rows
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.parts.scores import Score
from jaxcem._numerics.precise import Precise

rank = jax.jit(Ranking.rank)


class Kept(Frozen):
    score: Score
    written_out: "extend.Score"  # noqa: F821


def evaluation(values, violations):
    return Evaluation(None, jnp.array(values), None, jnp.array(violations)[:, None])


def test_feasible_rows_rank_by_value_then_the_others_by_violation_then_the_unusable():
    ranking = Ranking.start(jnp.float32, precise=False, constrained=True)
    told = evaluation([5.0, -9.0, 1.0, -1.0, np.nan, 0.0], [0.0, 2.0, -1.0, 1e-9, 0.0, np.nan])
    scores = rank(ranking, told, None).standings
    assert np.argsort(scores)[:4].tolist() == [2, 0, 3, 1] and np.isinf(scores[4:]).all()


def test_a_kept_score_keeps_its_place_when_the_scale_moves():
    ranking = Ranking.start(jnp.float32, precise=False, constrained=True)
    first = rank(ranking, evaluation([1.0, 2.0, 0.0], [0.0, 0.0, 3.0]), None)
    kept = Kept(first.standings[2], first.standings[2])
    later = rank(first.ranking, evaluation([1e6, 0.0, 0.0], [0.0, 2.0, 4.0]), kept)
    assert later.standings[1] < later.kept.score == later.kept.written_out < later.standings[2]


def test_values_beyond_float32_rank_by_all_their_digits():
    precise = Precise.of(10**15 + np.array([3, 1, 0, 2]), np.float32)
    ranking = Ranking.start(jnp.float32, precise=True, constrained=False)
    scores = rank(ranking, Evaluation(None, precise.rounded(), precise), None).scores
    assert scores.tolist() == [3, 1, 0, 2]


def test_an_inbox_makes_whole_blocks_of_uneven_pieces_in_their_order():
    def rows(first):
        x = np.arange(first, first + 4, dtype=np.float32)
        return Rows(x, Precise.of(x, np.float32), x[:, None], np.uint32(x), x < 0)

    add, inbox = jax.jit(Inbox.add), Inbox.empty(jnp.zeros(()), 4, 1, jnp.float32)
    blocks, told = [], 0
    for count in (3, 2, 4, 3):
        block, inbox = add(inbox, rows(told), count, None)
        blocks += [block.values.rounded().tolist()] * ((told % 4 + count) >= 4)
        told += count
        assert inbox.waiting == told % 4
    assert blocks == np.arange(12).reshape(3, 4).tolist()
