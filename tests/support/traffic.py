"""Seeded served traffic, and what the one-shot path, which enumeration checks, makes of it."""

import json
from dataclasses import dataclass

import numpy as np

from stream_valuer.engine.admin.creation import create_served_store
from stream_valuer.engine.served.batch import LogJob, value_logs
from stream_valuer.formats.traffic.messages import decode_native
from stream_valuer.formats.traffic.notes import Notes
from stream_valuer.model.records import Players
from stream_valuer.settings import Game, ServedSettings, StoreSettings
from stream_valuer.settings.files import FileSettings, LogOptions

GAME = Game(k=2, weights="dcg", analyst=True)
SERVED = ServedSettings(owner_pattern="^([^/]+)/", feedback_window=40_000)
START = 1_750_000_000


def make_served_store(directory, game=GAME, served=SERVED, catalog=(), **settings):
    create_served_store(directory, catalog, game, StoreSettings(**settings), served)
    return directory


def traffic(seed, n_queries, n_documents=40):
    """Queries and feedback as messages, with reused ids, stray clicks and whole-answer grades."""
    random, queries, feedback = np.random.default_rng(seed), [], []
    for _ in range(n_queries):
        name, time = f"{seed}-{random.integers(n_queries)}", START + int(random.integers(200_000))
        served = random.choice(n_documents, random.integers(6), replace=False)
        ranking = [f"site{each % 4}/{each}" if each % 9 else str(each) for each in served]
        queries.append({"id": name, "ranking": ranking, "time": time})
        for _ in range(random.integers(3)):
            judged = [*ranking, *ranking, None, "stray"]
            click = {"query_id": name, "document_id": judged[random.integers(len(judged))]}
            late = int(random.integers(-5_000, 45_000))
            feedback.append(click | {"grade": random.choice([0.5, 1.0]), "time": time + late})
    return [[json.dumps(each).encode() for each in records] for records in (queries, feedback)]


def observe(report):
    """Totals by id, whatever the order in which documents appeared."""
    found = {"queries": report.coverage.queries, "utility": report.utility}
    for players in Players:
        scores = report.scores(players)
        names = report.names(players).texts[: len(scores.totals)]
        found |= {f"{players} {n}": t for n, t in zip(names, scores.totals.tolist(), strict=True)}
        found[f"{players}' analyst"] = scores.analyst
    return found


@dataclass
class Messages:
    """A log that is in memory."""

    messages: list
    name, travels = "messages", True

    def batches(self, size):
        for start in range(0, len(self.messages), size):
            yield decode_native(self.messages[start : start + size])


def one_shot(messages, game=GAME, served=SERVED, catalog=()):
    job = LogJob(game, served, FileSettings(), catalog, for_owners=True)
    return value_logs([Messages(messages)], job, Notes(LogOptions(), None))


def expected(messages, game=GAME, served=SERVED):
    """`observe` of one clean run, and its feedback by match."""
    result = one_shot(messages, game, served)
    return observe(result.report), result.feedback


def feedback_of(status):
    matched = {"matched": status.feedback - status.unmatched_feedback}
    return {match: n for match, n in (matched | status.unmatched_by_cause).items() if n}


def served_totals(worker):
    """A real worker's totals, named as `observe` names them."""
    return {
        f"{players} {name}": total
        for players in Players
        for name, total in worker.totals(owners=players is Players.OWNERS).items()
    }


def totals_in(observed):
    starts = tuple(f"{players} " for players in Players)
    return {name: total for name, total in observed.items() if name.startswith(starts)}
