"""What logs usually call their fields and events. Names are compared in the form of `plain`."""

import re
from functools import lru_cache

from stream_valuer.formats.fields.names import DOCUMENT_ID_NAMES, plain

PIECE = "_piece"  # under this key, our own encoding says how a record fits into its query

# The keys of our own records.
OWN = {"id", "query_id", "document_id", "ranking", "relevant", "label", "text", "time"}
OWN |= {"grade", "vote", "offset"}

_DOCUMENT = f"{DOCUMENT_ID_NAMES} chunkid"
_CLICKED = "clickeddocumentid clickeddocid clickeditemid clickedproductid clickedid clickeddoc"

# The keys that give each field, the preferred one first. A `_weak` key also has other common
# meanings, so it counts only if its cell looks right, or if nothing better is there.
USUAL: dict[str, list[str]] = {
    role: names.split()
    for role, names in {
        "query_id": "queryid qid searchid srchid searchrequestid rankingid requestid questionid"
        " traceid messageid responseid",
        "query_id_weak": "topicid runid impressionid sessionid sessid",
        "ranking": "ranking queryresponsehitids queryresponseobjectids rankedids rankeddocs"
        " rankeddocids rankedlist retrievedids retrieveddocids retrieveddocumentids resultids"
        " hitids servedids docids",
        "ranking_weak": "hits hitshits results searchresults retrievalresults retrieved"
        " retrieveddocs retrieveddocuments retrieverresources documentids documents docs"
        " impressions items",
        "document_id": f"documentid {_DOCUMENT}"
        " objectobjectid objectid objectids documentids docids itemid itemids productid articleid"
        f" resultid segmentid sku {_CLICKED} clickedurl docurl document doc item",
        "items": "items",  # of an event in Google Analytics
        "hit_id": f"id documentid {_DOCUMENT} objectid itemid productid segmentid fileid"
        " nodeid sku url uri",
        "rank": "rank position positionordinal ordinal pos resultrank resultposition docrank"
        " itemlistindex displayrank",
        "ranks": "ranks",  # beside a list of ids
        "score": "score retrievalscore rerankscore similarity bm25 bm25score",
        "distance": "distance dist cosinedistance l2distance vectordistance",
        "click": "clicked isclicked wasclicked click isclick clicks clickcount nclicks numclicks"
        " hasclick clickbool clickflag cited iscited",
        # A join of impressions with clicks leaves these blank where there was no click.
        "clicked_document": _CLICKED,
        "click_time": "clickedat clicktime clicktimestamp clickts clickdate",
        "click_mark": "clickid clickedurl",
        "grade": "grade relevance isrelevant rel judgment judgement relevancegrade rating",
        "document_grade": "relevant label",  # on a query, these keys mean something else
        "vote": "vote thumb thumbs uservote",
        "vote_weak": "feedback userfeedback reaction",
        "relevant": "relevant relevantids relevantdocs relevantdocids relevantdocuments clickedids"
        " clickeddocs clickeddocids clickeddocid clickedid citedids citations citation",
        "action": "actionname action eventtype eventname event actiontype interactiontype"
        " interaction signaltype",
        "action_weak": "type kind name feedbacktype",
        "time": "time timestamp eventtimestamp eventtime querytime searchtime datetime ts"
        " createdat date",
        "text": "text userquery querytext question query searchterm",
        "label": "label",
        "offset": "offset queryfrom queryattributesfrom queryattributesoffset queryattributesstart"
        " requestfrom resultoffset",
        "offset_weak": "from",
        "page": "page pagenumber pagenum pageno pageindex queryattributespage",
    }.items()
}
# A hit's `rating` or `relevance` is more often the product's or the retriever's than a judgment.
HIT_GRADES = [*USUAL["click"], *USUAL["document_grade"], "grade", "isrelevant", "judgment"]
_ROLES = {key for role, keys in USUAL.items() if role != "hit_id" for key in keys} | {"id"}

# Objects whose keys describe the record itself. Flat exports hold them as JSON text.
WRAPPERS = {"properties", "eventattributes", "queryresponse", "attributes", "payload", "params"}
WRAPPERS |= {"data", "metadata", "feedback", "annotation"}
# Within such an object, these keys describe something else.
_ONLY_AT_TOP = {"id", "type", "kind", "name", "page", "offset", "date", "label", "text", "items"}

CLICKS = {"click", "clicked", "clicks"}
IMPRESSIONS = {"impression", "impressions"}
TRUTH = {
    **dict.fromkeys(
        ("true", "t", "yes", "y", "x", "click", "clicked", "relevant", "pass", "correct"), 1.0
    ),
    **dict.fromkeys(("false", "f", "no", "n", "notclicked", "fail", "incorrect"), 0.0),
    **dict.fromkeys(("irrelevant", "notrelevant", "nonrelevant", "noclick", "impression"), 0.0),
}
THUMBS = {
    **dict.fromkeys(("up", "thumbsup", "thumbup", "upvote", "like", "liked", "👍"), 1.0),
    **dict.fromkeys(("good", "positive", "helpful"), 1.0),
    **dict.fromkeys(("down", "thumbsdown", "thumbdown", "downvote", "dislike", "👎"), -1.0),
    **dict.fromkeys(("disliked", "bad", "negative", "unhelpful", "nothelpful"), -1.0),
}
BLANKS = {"", "nan", "null", "none", "na", "n/a", "<na>", "nat", "\\n", "#n/a"}  # in lower case

# Events that somebody does to one result, and events that show a list of results.
_INTERACTION = re.compile(
    "click|select|open|view|visit|hover|cart|basket|purchase|buy|order|checkout|conver|download"
    "|wishlist|bookmark|save|share|play|skip|dwell|cite|impression|shown|seen"
)
_LISTING = re.compile("search|list|rank|results|query|retriev|serve|impression")
_JUDGMENT = re.compile("feedback|(?<!gene)rat(e|ing)|judg|grad|eval|annotat|label|score|vote|thumb")
_AROUND_CLICK = "(on|user|search|result|doc|document|item|product|hit|link|source|citation)*"
_NAMED_CLICK = re.compile(f"{_AROUND_CLICK}(click(ed|through)?|cited?|citation){_AROUND_CLICK}")
# In a key whose words are parted by spaces. Short stems must start a word: operating is no rating.
_JUDGING = re.compile(
    "click|relevan|score|thumb(?!nail)|helpful|useful|selected|chosen|convert|conversion|purchas"
    "|bought|judg|feedback|reward|engage|outcome|accepted|skipped|opened|viewed|dismissed|tapped"
    r"|watched|booked|\b(is|was|user|up|down)?(rating|rated|grade|vote|label|stars|cited|played)"
    r"|like[ds]?$|\b(user|inter|re)?(action|event|activity)$|\b(action|event) (type|name|kind)$"
)
_NOT_JUDGING = re.compile(
    r"\b(ids?|time|timestamp|ts|at|date|url|position|rank|index|page|source|click type)$"
)
_WHO_OR_WHEN = re.compile(
    r"^(id|source|timestamp|(user|session|client|conversation|trace|request)(id)?|app|application)$"
)
_DOCUMENT_LIKE = re.compile(
    "doc|item|product|ur[li]|sku|asin|chunk|passage|file|object|result|link"
)
_HARMLESS = re.compile(
    r"^(id|key|name|type|source|value|unnamed\d*|)$|user|session|client|comment|reason|conversation"
    "|application|model|time|date|feedback|trace|evaluat"
)


@lru_cache(maxsize=4096)
def key_of(path: str) -> str:
    """The form in which a path is compared with the usual names."""
    steps = path.split(".")
    while len(steps) > 1 and plain(steps[0]) in WRAPPERS and plain(steps[1]) not in _ONLY_AT_TOP:
        del steps[0]
    return plain("".join(steps))


def has_role(path: str) -> bool:
    return key_of(path) in _ROLES


def holds_map(path: str) -> bool:
    """Whether an object under this key maps ids to numbers, so that its keys are no fields."""
    key = key_of(path)
    return key != "hits" and key in (*USUAL["ranking"], *USUAL["ranking_weak"], *USUAL["relevant"])


def is_interaction(action: str) -> bool:
    """Whether an event is something done to a result, and so is no query and no vote."""
    name = plain(action)
    is_listing = _LISTING.search(_words(action.replace(".", " ")))
    return bool(_INTERACTION.search(name)) and ("click" in name or not is_listing)


def is_judgment(action: str) -> bool:
    """Whether an event is somebody's verdict, so that a rating or a score on it is theirs."""
    return bool(_JUDGMENT.search(plain(action))) and not is_interaction(action)


def is_named_click(action: str) -> bool:
    """Whether an event is a click or a citation under another name, such as result_clicked."""
    return bool(_NAMED_CLICK.fullmatch(plain(action)))


def is_known_action(action: str) -> bool:
    """Whether a word names an event so clearly that its key must hold events."""
    return bool(_INTERACTION.fullmatch(plain(action))) or plain(action) in CLICKS | IMPRESSIONS


def may_judge(path: str) -> bool:
    """Whether a key looks as if it said how good a result was, or what somebody did with it."""
    return bool(_JUDGING.search(_words(path))) and not _NOT_JUDGING.search(_words(path))


def is_trace(path: str) -> bool:
    """Whether a key describes a click or the like, as its time does, and is blank without one."""
    key = _words(path)
    return "dwell" in key or bool(_JUDGING.search(key) and _NOT_JUDGING.search(key))


def judges_documents(path: str) -> bool:
    """Whether a key has a usual name for what became of a document.

    `grade` is left out, because our own feedback has the grade 1 without it.
    """
    roles = ("click", "click_time", "click_mark", "grade", "document_grade", "action")
    return key_of(path) != "grade" and any(key_of(path) in USUAL[role] for role in roles)


def is_distance(path: str) -> bool:
    """Whether a score is named as one of which the lowest is best."""
    return "dist" in plain(path.rpartition(".")[2]).replace("distil", "")


def says_who_or_when(path: str) -> bool:
    return bool(_WHO_OR_WHEN.search(key_of(path)))


def _words(path: str) -> str:
    """The last key of a path, in lower case and with spaces between its words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", path.rpartition(".")[2]).strip().lower()


def may_name_document(path: str, *, strictly: bool) -> bool:
    """`strictly` takes only keys that look like a document's, and otherwise any unfamiliar one."""
    key = plain(path)
    if has_role(path):
        return False
    return bool(_DOCUMENT_LIKE.search(key)) if strictly else not _HARMLESS.search(key)
