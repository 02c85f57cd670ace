"""Settings that define the game, and how it is sampled if it has no fast exact algorithm."""

import math
from dataclasses import dataclass
from typing import Literal

from stream_valuer.errors import InputError
from stream_valuer.model.limits import MAX_NEIGHBORS
from stream_valuer.settings.base import Settings, setting

Metric = Literal["euclidean", "cosine", "dot"]
Task = Literal["classification", "regression"]
Weights = Literal["uniform", "dcg", "distance"]
Utility = Literal["precision", "soft", "threshold"]
Method = Literal["auto", "exact", "sampled"]
Stopping = Literal["bennett", "hoeffding", "heuristic"]


@dataclass(frozen=True)
class Game(Settings):
    """Game. What a coalition of documents is worth for one query."""

    k: int = setting(5, "How many nearest documents answer a query.", "count")
    metric: Metric = setting("euclidean", "How distance is measured.")
    task: Task = setting(
        "classification", "Regression is for numeric labels; classes and clicks are classification."
    )
    weights: Weights = setting(
        "uniform", "How the K nearest share the answer; dcg discounts by rank, and is not nDCG."
    )
    analyst: bool = setting(False, "Give the analyst, who runs the search, a share too.")
    semivalue: str = setting("shapley", "How coalitions count: shapley, banzhaf, loo or beta:A,B.")
    utility: Utility = setting("precision", "What a coalition is worth in classification.")
    radius: float | None = setting(
        None, "The distance within which documents count, for --utility threshold.", "positive"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k > MAX_NEIGHBORS:
            raise InputError(f"k must be at most {MAX_NEIGHBORS:,}, not {self.k:,}.")
        object.__setattr__(self, "semivalue", semivalue_named(self.semivalue))
        if self.utility == "threshold" and self.radius is None:
            raise InputError(
                "--utility threshold needs --radius, the distance that counts as near."
            )
        if self.utility != "threshold" and self.radius is not None:
            raise InputError("--radius is only for --utility threshold. Add that, or drop it.")
        if self.adds_up:
            return
        has_mean = self.utility != "precision"
        for other, is_refused in {
            "--task regression": self.task == "regression",
            f"--weights {self.weights}": self.weights == "distance"
            or (has_mean and self.weights == "dcg"),
            "--analyst": self.analyst,
            f"--semivalue {self.semivalue}": has_mean and self.semivalue != "shapley",
            "--metric dot": self.utility == "threshold" and self.metric == "dot",
        }.items():
            if is_refused:
                raise self.refusal(other)

    @property
    def is_linear(self) -> bool:
        """Whether the utility is a fixed weighted sum of relevances."""
        is_precision = self.task == "classification" and self.utility == "precision"
        return is_precision and self.weights != "distance"

    @property
    def adds_up(self) -> bool:
        """Whether the values add up to the utility."""
        return self.semivalue == "shapley" and self.utility == "precision"

    @property
    def values_owners(self) -> bool:
        """Whether owners, if there are any, play a game of their own."""
        return self.adds_up

    @property
    def has_tail(self) -> bool:
        """Whether far documents have values that the far tail can estimate."""
        return self.is_linear and self.semivalue not in ("banzhaf", "loo")

    @property
    def needs_distances(self) -> bool:
        return self.weights == "distance" or self.utility == "threshold"

    @property
    def variant(self) -> str:
        """For error messages: the flag that keeps this game's values from adding up."""
        if self.utility == "precision":
            return f"--semivalue {self.semivalue}"
        return f"--utility {self.utility}"

    def refusal(self, other: str, remedy: str = "Drop one of the two.") -> InputError:
        return InputError(f"There is no algorithm for {self.variant} with {other}. {remedy}")

    def check_owners(self) -> None:
        if not self.values_owners:
            raise self.refusal("owners", "Ask for documents' values, or use the default game.")


def semivalue_named(text: object) -> str:
    """The canonical spelling of a semivalue, so that equal games compare equal."""
    name = "".join(str(text).lower().split())
    if name in ("shapley", "banzhaf", "loo"):
        return name
    a, b = beta_parameters(name)
    return "shapley" if a == b == 1 else f"beta:{a:.15g},{b:.15g}"


def beta_parameters(semivalue: str) -> tuple[float, float]:
    kind, _, numbers = semivalue.partition(":")
    try:
        a, b = map(float, numbers.split(","))
    except ValueError:
        a = b = math.nan
    if kind != "beta" or not all(1e-6 <= each <= 1e6 for each in (a, b)):
        raise InputError(
            "semivalue must be shapley, banzhaf, loo, or beta:A,B with two numbers from 1e-6 to "
            f"1e6, such as beta:16,1, not {semivalue!r}."
        )
    return a, b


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
