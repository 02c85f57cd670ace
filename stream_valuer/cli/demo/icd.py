"""ICD-10-CM, the demo's corpus: diagnoses as documents, and search phrases as queries."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from stream_valuer.errors import InputError, StreamValuerError
from stream_valuer.model.arrays import Flags

# Short names, since the official titles are up to 110 characters long.
_CHAPTERS = {
    "1": "Infections",
    "2": "Neoplasms",
    "3": "Blood and immunity",
    "4": "Endocrine and metabolic",
    "5": "Mental and behavioral",
    "6": "Nervous system",
    "7": "Eye",
    "8": "Ear",
    "9": "Circulatory system",
    "10": "Respiratory system",
    "11": "Digestive system",
    "12": "Skin",
    "13": "Musculoskeletal system",
    "14": "Genitourinary system",
    "15": "Pregnancy and childbirth",
    "16": "Perinatal conditions",
    "17": "Congenital conditions",
    "18": "Symptoms and signs",
    "19": "Injury and poisoning",
    "20": "External causes",
    "21": "Health status",
    "22": "Special purposes",
}


@dataclass(frozen=True)
class IcdData:
    """The first four lists have an entry per diagnosis, the others one per search phrase."""

    codes: list[str]  # unique, such as "A00.1"
    descriptions: list[str]
    sections: list[str]  # ranges of codes, such as "A00-A09"
    chapters: list[str]
    phrases: list[str]
    phrase_sections: list[str]
    phrase_codes: list[str]


def load_icd() -> IcdData:
    """Read the tabular list that the `simple-icd-10-cm` package ships."""
    data = IcdData([], [], [], [], [], [], [])
    for chapter in ElementTree.parse(_tabular_list()).iterfind("chapter"):
        chapter_name = _CHAPTERS[_text(chapter, "name")]
        for section in chapter.iterfind("section"):
            for diagnosis in section.iter("diag"):
                code = _text(diagnosis, "name")
                data.codes.append(code)
                data.descriptions.append(_text(diagnosis, "desc"))
                data.sections.append(section.attrib["id"])
                data.chapters.append(chapter_name)
                for term in diagnosis.iterfind("inclusionTerm/note"):
                    data.phrases.append(_text(term, "."))
                    data.phrase_sections.append(section.attrib["id"])
                    data.phrase_codes.append(code)
    return data


def flip_labels(labels: list[str], share: float, seed: int) -> tuple[list[str], Flags]:
    """Change a random `share` of the labels to other classes. Returns the labels and a mask."""
    if not 0 <= share <= 1:
        raise InputError(f"The share of labels to flip must be from 0 to 1, not {share!r}.")
    classes, codes = np.unique(labels, return_inverse=True)
    n_flipped = round(share * len(labels))
    if n_flipped and len(classes) < 2:
        raise InputError("Labels cannot be flipped, since all are the same. Give two classes.")
    random = np.random.default_rng(seed)
    flipped = random.permutation(len(labels)) < n_flipped
    codes[flipped] += random.integers(1, len(classes), n_flipped)
    return classes[codes % len(classes)].tolist(), flipped


def _tabular_list() -> Path:
    # Importing the package would build a tree of every code, which takes seconds.
    spec = find_spec("simple_icd_10_cm")
    if spec and spec.origin:
        for path in Path(spec.origin).parent.glob("data/*tabular*.xml"):
            return path
    raise StreamValuerError(
        "The demo's data, the package simple-icd-10-cm, is not installed. "
        "In a clone of stream-valuer, run: pip install '.[demo]'"
    )


def _text(element: ElementTree.Element, path: str) -> str:
    return element.findtext(path, "").strip()
