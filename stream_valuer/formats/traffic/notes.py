"""Tell the user how a log is read, and refuse a setting that would do nothing."""

import logging
from collections.abc import Iterator

from stream_valuer.errors import InputError
from stream_valuer.formats.fields.names import listed
from stream_valuer.formats.traffic.judged import Qrels
from stream_valuer.model.traffic import Traffic, Usage
from stream_valuer.settings.files import LogOptions

logger = logging.getLogger(__name__)


class Notes:
    """Gathers what the batches of one command's logs have used."""

    def __init__(
        self, options: LogOptions, qrels: Qrels | None, *, has_catalog: bool = False
    ) -> None:
        self._options, self._qrels, self._has_catalog = options, qrels, has_catalog
        self._all, self._by_log = Usage(), dict[str, Usage]()
        if options.graded and qrels is None:
            raise InputError(
                "--graded is for the grades in --qrels, and there are none. For grades in a log, "
                "state their scale with --grade-scale, such as 1:5."
            )

    def see(self, name: str, usage: Usage) -> None:
        """Say how the log is read, and again whenever another of its keys comes into use."""
        known = self._by_log.setdefault(name, Usage())
        before, new_warnings = _used(known), usage.warnings - known.warnings
        is_first = not known.keys
        known.add(usage)
        self._all.add(usage)
        if known.keys and (is_first or _used(known) != before):
            logger.info("Reading a log from %s: %s.", name, _describe(known))
        late = sorted(path for kind, path in known.flags if kind == "judging key")
        if late and ("plain clicks", "") in known.flags:
            raise InputError(
                f"{name} has {late[0]!r} only after many rows that have none, and that would count "
                f"as clicks. If those are no clicks, pass --grade-field {late[0]} or "
                f"--action-field {late[0]}. If they are, put them in a file of their own."
            )
        for warning in sorted(new_warnings):
            logger.warning("%s: %s", name, warning)

    def check_all(self) -> None:
        """Once all logs are read: every setting must have had a use."""
        self.check_qrels()
        settings, flags = self._options.traffic, self._all.flags
        for name, paths in settings.paths.items():
            for path in paths:
                if (name, path) not in flags:
                    raise InputError(self._no_such_path(name, path))
        for name in settings.paths.keys() - {"ignore"}:
            if not self._is_found(name) and not self._all.form:
                raise InputError(
                    f"{_flag(name)} would do nothing: no record that it applies to has a value "
                    "there. Check it with `stream-valuer inspect`, or leave it out."
                )
        for _, problem in self._idle_settings():
            raise InputError(problem)
        if settings.action and "action" in self._all.fields:
            unseen = [name for name in settings.grades if ("action name", name) not in flags]
            if unseen:
                logger.warning("No event has the action %s.", listed(unseen))

    def check_start(self, batch: Traffic) -> None:
        """For a command that takes one log of several, and cannot wait for its end.

        The same flags may serve the searches in one run and the clicks in the next. So a flag that
        matches nothing is refused only if this log's records would be misread without it.
        """
        settings, unused = self._options.traffic, []
        for name, paths in settings.paths.items():
            if any((name, path) in self._all.flags for path in paths):
                continue
            if self._is_needed(name, batch):
                raise InputError(self._no_such_path(name, paths[0]))
            unused += [f"{_flag(name)} {path}" for path in paths]
        if settings.action and batch.n_feedback and not self._is_found("action"):
            raise InputError(next(self._idle_settings())[1])
        if unused := unused + [flag for flag, _ in self._idle_settings()]:
            logger.info("Nothing at the start of this log uses %s.", ", ".join(unused))

    def _is_needed(self, name: str, batch: Traffic) -> bool:
        """Whether a batch has records that a field is for, and no other key has given it."""
        if self._is_found(name) or self._all.form:
            return False
        has_queries = len(batch.records) > batch.n_feedback
        has_feedback = batch.n_feedback > 0 or (bool(batch.ignored) and not has_queries)
        needs = {
            "query_id": True,
            "ranking": not batch.n_feedback,
            "document_id": has_feedback and not self._is_found("vote"),
            "grade": has_feedback and not self._is_found("vote"),
            "action": has_feedback,
            "vote": has_feedback and not self._is_found("document_id"),
            **dict.fromkeys(("time", "text", "relevant", "label", "offset"), has_queries),
        }
        return needs.get(name, False)

    def check_qrels(self) -> None:
        if self._qrels and ("qrels", "") not in self._all.flags:
            raise InputError(
                f"The qrels in {self._qrels.name} judge no query of the logs. They have query ids "
                f"such as {listed(list(self._qrels.grades)[:1])}, and the logs such as "
                f"{self._all.unjudged_id!r}. Give both the same ids."
            )

    def _idle_settings(self) -> Iterator[tuple[str, str]]:
        """The flags, other than paths, that have had no use, each with what to tell the user."""
        settings, flags = self._options.traffic, self._all.flags
        if settings.action and not self._is_found("action"):
            yield (
                "--action",
                f"--action would do nothing: no record names its action. {self._keys()} Name the "
                "one with the actions with --action-field, or leave --action out.",
            )
        if settings.grade_scale and ("grade_scale", "") not in flags:
            yield (
                "--grade-scale",
                f"--grade-scale would do nothing: no record has a grade that is a number. "
                f"{self._keys()} Name the one with the grades with --grade-field.",
            )
        if settings.evaluation and ("evaluation", "") not in flags:
            name = settings.evaluation
            yield (
                "--evaluation",
                f"No evaluation in the logs is named {name!r}. Check --evaluation.",
            )
        if settings.spans != "retrievers" and ("spans", "") not in flags:
            yield (
                "--spans",
                "--spans would do nothing: no log holds OpenTelemetry spans. Leave it out.",
            )
        if (
            self._options.files.delimiter
            and ("delimiter", "") not in flags
            and not self._has_catalog
        ):
            yield (
                "--delimiter",
                "--delimiter would do nothing: no log is a text table with a header. Leave it out.",
            )

    def _is_found(self, name: str) -> bool:
        fields = self._all.fields
        found = name.replace("_", " ") in fields
        return found or (name == "ranking" and bool(fields.keys() & {"rank", "score"}))

    def _no_such_path(self, name: str, path: str) -> str:
        return f"{_flag(name)} {path} matches no field. {self._keys()} Correct it, or leave it out."

    def _keys(self) -> str:
        return f"The records have {listed(sorted(self._all.keys))}."


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}-field"


def _used(usage: Usage) -> set[tuple[str, str]]:
    return {(name, path) for name, paths in usage.fields.items() if name for path in paths}


def _describe(usage: Usage) -> str:
    if usage.form:
        return usage.form
    fields = {name: sorted(paths) for name, paths in usage.fields.items() if name}
    used = [f"{name} from {' or '.join(map(repr, paths))}" for name, paths in fields.items()]
    starts = [f"{path}." for paths in fields.values() for path in paths]
    ignored = [
        key for key in sorted(usage.keys) if not any(p.startswith(f"{key}.") for p in starts)
    ]
    return f"{', '.join(used) or 'no field'}; ignored: {listed(ignored)}"
