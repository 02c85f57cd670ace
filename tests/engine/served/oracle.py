"""The join's documented rules, record by record, to hold the columnar join to."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field


@dataclass
class Query:
    id: str
    time: float
    has_own_time: bool
    pages: dict = field(default_factory=dict)  # rankings by offset
    grades: list = field(default_factory=list)  # pairs of a document, or None, and a grade
    votes: list = field(default_factory=list)  # pairs of a time and a vote
    whole: list | None = None  # the ranking, if it is known without the pages

    @property
    def ranking(self):
        """With None at each place that no page fills."""
        ranking, covered = list(self.whole or ()), 0
        for offset, page in sorted(self.pages.items()):
            ranking += [None] * (offset - max(covered, len(ranking)))
            ranking += [each for each in dict.fromkeys(page) if each not in ranking]
            covered = offset + len(page)
        return ranking

    def relevances(self, k, bias=0, clip=20):
        grades = [
            max(
                [0.0]
                + [
                    g * min(rank**bias, clip)
                    for name, g in self.grades
                    if name and name == document
                ]
                + [g for name, g in self.grades if name is None and rank <= k]
            )
            for rank, document in enumerate(self.ranking, 1)
        ]
        if vote := max(self.votes, key=lambda each: (each[0], -each[1]), default=(0, 0))[1]:
            used = grades if any(grades) else [rank < k for rank in range(len(grades))]
            grades = [vote * each for each in used]
        return [each * bool(document) for each, document in zip(grades, self.ranking, strict=True)]


def join_by_the_rules(log, window):
    """From pairs of a native record and its arrival: the queries, and what became of feedback."""
    queries, later_pages, feedback = {}, defaultdict(dict), {}
    for record, arrival in log:
        own = record.get("time")
        time = arrival if own is None else own
        if "ranking" not in record:
            vote = record.get("vote")
            key = (record["query_id"], record.get("document_id"), record.get("grade", 0), vote, own)
            key += (time if vote is not None else None,)
            feedback[key] = min(time, feedback.get(key, time))
        elif record.get("offset"):
            later_pages[record["id"]][record["offset"]] = record["ranking"], time
        else:
            is_page = "offset" in record  # a first page that is seen again is no new search
            key = (record["id"], tuple(dict.fromkeys(record["ranking"])), None if is_page else own)
            query = queries.setdefault(key, Query(record["id"], time, own is not None))
            query.time, query.pages[0] = min(time, query.time), record["ranking"]
            query.grades += record.get("relevant", {}).items()
    by_id = defaultdict(list)
    for query in queries.values():
        by_id[query.id].append(query)
    for name, pages in later_pages.items():
        starts = {id(each): each.time for each in by_id[name]}
        for offset, (ranking, time) in pages.items():
            if not by_id[name]:
                by_id[name].append(Query(name, time, True))
            query = _nearest(by_id[name], time, lambda each: starts.get(id(each), 0))  # noqa: B023
            query.pages[offset], query.time = ranking, min(time, query.time)

    matches = Counter()
    for (name, document, grade, vote, own, _), time in feedback.items():
        named = by_id.get(name, [])
        ranked = [each for each in named if document is None or document in each.ranking]
        near = [
            each
            for each in ranked
            if each.has_own_time != (own is not None) or abs(each.time - time) <= window
        ]
        causes = {"matched": near, "outside_window": ranked, "not_ranked": named, "no_query": True}
        matches[next(cause for cause, holds in causes.items() if holds)] += 1
        if near:
            near.sort(key=lambda each: _tie_break(each, document))
            query = _nearest(near, time, lambda each: each.time)
            query.grades.append((document, grade))
            query.votes += [(time, vote)] * (vote is not None)
    return [query for some in by_id.values() for query in some], matches


def _nearest(queries, time, time_of):
    before = [each for each in queries if time_of(each) <= time]
    return max(before, key=time_of) if before else min(queries, key=time_of)


def _tie_break(query, document):
    rank = document and query.ranking.index(document)
    return rank, [each or "" for each in query.ranking], query.has_own_time
