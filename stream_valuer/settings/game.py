"""What a coalition is worth, and how that is worked out."""

from dataclasses import dataclass
from typing import Literal

from stream_valuer.errors import InputError
from stream_valuer.limits import MAX_NEIGHBORS
from stream_valuer.settings.base import Settings, setting

Metric = Literal["euclidean", "cosine", "dot"]
Task = Literal["classification", "regression"]
Weights = Literal["uniform", "dcg", "distance"]
Method = Literal["auto", "exact", "sampled"]
Stopping = Literal["bennett", "hoeffding", "heuristic"]


@dataclass(frozen=True)
class Game(Settings):
    """Game. What a coalition of documents is worth for one query."""

    k: int = setting(5, "How many nearest documents answer a query.", "count")
    metric: Metric = setting("euclidean", "How distance is measured.")
    task: Task = setting("classification", "Whether labels are classes or numbers.")
    weights: Weights = setting("uniform", "How the K nearest documents share the answer.")
    analyst: bool = setting(False, "Give the analyst, who runs the search, a share too.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k > MAX_NEIGHBORS:
            raise InputError(f"k must be at most {MAX_NEIGHBORS:,}, not {self.k:,}.")

    @property
    def is_linear(self) -> bool:
        """Whether the utility is a fixed weighted sum of relevances."""
        return self.task == "classification" and self.weights != "distance"


@dataclass(frozen=True)
class Sampling(Settings):
    """Sampling. How games without a fast exact algorithm are valued."""

    method: Method = setting("auto", "Exact or sampled values; auto chooses by estimated cost.")
    sample_epsilon: float | None = setting(
        None, "Largest error of a sampled value; by default 1% of the utility's range.", "positive"
    )
    sample_delta: float = setting(0.05, "Chance that a sampled value errs by more.", "chance")
    stopping: Stopping = setting("bennett", "The rule for the number of permutations.")
    seed: int = setting(0, "Seed for sampling.", "whole")
