"""Why a write failed, and what an operator can do about it."""


def _is_from_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) or "IO error" in str(error)


def cause_of(error: BaseException) -> str:
    return str(error) if _is_from_disk(error) else repr(error)


def remedy_for(error: BaseException) -> str:
    if _is_from_disk(error):
        return "see that the disk works and has room"
    if isinstance(error, MemoryError):
        return "give the process more memory"
    if "Corruption" in str(error):
        return "run `stream-valuer verify`"
    return "the disk is not at fault, so report this error"
