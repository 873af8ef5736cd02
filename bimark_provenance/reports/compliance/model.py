"""What a report says. The published JSON schema is generated from these models."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import BaseModel, Field

from bimark_provenance.recording import Technique
from bimark_provenance.registry.records.traceability import Caveat, Kind, WhyNot
from bimark_provenance.reports.evaluation import Evaluation

REPORT = "bimark.report.v1"
#: The Code of Practice expects a watermark on free-form text longer than this.
LONG_TOKENS = 200

Reason = Literal[
    "greedy",
    "record-only",
    "unmarked",
    "interrupted",
    "weak",
    "not-captured",
    "imported",
    "damaged",
]
REASONS: dict[Reason, str] = {
    "greedy": "Generated without sampling, which cannot carry a watermark",
    "record-only": "From a model that another server runs; recorded but not watermarked",
    "unmarked": "Left unmarked by the application, for a reason of its own",
    "interrupted": "Cancelled, failed, or not finished when the report was made",
    "weak": "Watermarked, but too short or too predictable to trace by the mark alone",
    "not-captured": "Passed on in a shape that could not be read, so its text is not recorded",
    "imported": "Copied from a log afterwards; its date, user and model are the log's claim",
    "damaged": "Its record fails its integrity check, so it names nobody",
}
KINDS: dict[Kind, str] = {
    "marked": "Carries our watermark",
    "bounded": "No watermark, but its record says how likely each word was, which limits the "
    "chance of a false match",
    "recorded": "No watermark and no such limit, so a match is only a lead to follow up",
    "imported": "Copied from a log afterwards. A match is only a lead, and its date, user and "
    "model are the log's claim",
}
Rules = Literal["eu-providers", "eu-deployers", "china"]
Status = Literal["evidence", "gaps", "no evidence"]
Finding = Literal["watermark", "passage", "lead", "weak_lead", "unbounded_lead"]
FINDINGS: dict[Finding, str] = {
    "watermark": "attributed by watermark",
    "passage": "attributed by passage",
    "lead": "a lead within a bound of one in a thousand",
    "weak_lead": "a weak lead, whose words anyone who asked the same thing could have got",
    "unbounded_lead": "a lead with no bound, whose words anyone who asked the same thing could "
    "have got",
}


class Scope(BaseModel):
    """What the report covers."""

    tenant: str
    since: str | None = Field(description="The first instant covered.")
    until: str | None = Field(description="The first instant not covered.")
    time_zone: str = Field(description="The zone whose days the volume is counted in.")
    model_id: str | None
    user: str | None
    shows_user_ids: bool


class Coverage(BaseModel):
    """Counts of outputs. Long means over 200 tokens."""

    outputs: int = 0
    watermarked: int = 0
    long: int = 0
    long_watermarked: int = 0
    long_traceable: int = Field(0, description="Attributable by watermark if found unedited.")
    unmarked_of_unknown_length: int = Field(0, description="Their model reported no token count.")
    attributable: int = Field(0, description="By either technique, if found unedited.")
    attributable_by_watermark: int = 0
    attributable_by_passage: int = 0
    without_draws: int = Field(0, description="Their passages are leads with no bound.")
    bounded: int = Field(0, description="Unmarked, with a bound from their server's own figures.")
    bound_withdrawn: int = Field(0, description="They lost that bound when a check failed.")


class KindCount(BaseModel):
    """The outputs of one kind."""

    outputs: int = 0
    long: int = 0
    traceable: int = Field(0, description="By either technique, if found unedited.")


class ImportEntry(BaseModel):
    """The outputs that were imported on one day."""

    day: str = Field(description="The day of the import, which the ledger holds.")
    outputs: int
    after_period: int = Field(description="Those imported once the period had ended.")
    first_claimed_at: str = Field(description="The earliest date that the log gave.")
    last_claimed_at: str


class ServerEntry(BaseModel):
    """A probed model that wrote some of the outputs, as it stands now."""

    server: str
    model: str
    api: str
    checked_at: str = Field(description="When it last passed a probe.")
    withdrawn_at: str | None = Field(description="Since when its new replies have no bound.")
    failure: str | None = Field(description="Why, in words.")


class Volume(BaseModel):
    """One model's outputs on one day."""

    day: str
    model_id: str
    outputs: int
    imported: int = Field(0, description="Those for which the day is only a log's claim.")


class ReasonCount(BaseModel):
    """How many outputs are exceptions for one reason."""

    outputs: int = 0
    long: int = 0


class ExceptionEntry(BaseModel):
    """One output that cannot be counted on to be traced by its watermark."""

    record_id: str
    created_at: str
    model_id: str
    user: str
    tokens: int | None
    reason: Reason
    attributable_by: list[Technique] = Field([], description="If it were found unedited.")
    kind: Kind | None = None
    traceable: bool | None = Field(None, description="By either technique.")
    why_not_traceable: WhyNot | None = None
    caveats: list[Caveat] = []
    imported_at: str | None = Field(None, description="If set, `created_at` is a log's claim.")


class KeyEntry(BaseModel):
    """One key, and how many of the period's outputs it wrote."""

    id: str
    state: str
    created_at: str
    revoked_at: str | None
    outputs: int


class Activity(BaseModel):
    """The tenant's administration in the period, whatever the model and user filters."""

    audits: dict[str, int] = Field(description="By verdict.")
    findings: dict[Finding, int] = Field({}, description="Audits by their strongest match.")
    auditors: dict[str, int] = Field(description="Audits by who performed them.")
    record_accesses: int
    erasures: int
    erased_records: int
    purged_records: int
    purged_before: str | None = Field(description="The latest retention cut-off that was applied.")
    legal_holds: int = Field(description="In force now.")


class Ledger(BaseModel):
    """The check of the tenant's records, and of the ledger that all tenants share."""

    status: Literal["verified", "failed", "not checked"]
    problems: int = Field(description="Those in what all tenants share count as one.")
    problems_elsewhere: bool = Field(False, description="Whether any concern only other tenants.")
    checkpoint: str | None = Field(description="The signed checkpoint that was reached, as a JWS.")


class Measure(BaseModel):
    """One point of the Code of Practice, and the evidence on it."""

    reference: str
    asks: str
    status: Status
    evidence: str


class Duty(BaseModel):
    """One thing that a body of rules asks, and what the registry shows about it."""

    rules: Rules
    reference: str
    title: str
    asks: str
    status: Status
    does: list[str] = []
    does_not: list[str] = []
    not_known: list[str] = Field([], description="What the registry cannot show.")


class Labels(BaseModel):
    """The files that were labelled as generated by AI. One whose label changed counts again."""

    files: int = 0
    by_format: dict[str, int] = {}
    by_standard: dict[str, int] = {}
    visible: int = Field(0, description="Those that were given a visible line.")


class PublicDetector(BaseModel):
    """The detector that needs no sign-in."""

    on: bool = Field(
        False, description="Whether it is known to have run at some time in the period."
    )
    started_at: str | None = Field(None, description="The earliest start of such a run.")
    days_with_answers: int = Field(0, description="Days in UTC.")
    last_seen_at: str | None = Field(
        None, description="If it is not known to have run: the last sign of a run with no stop."
    )


class Disclosure(BaseModel):
    """What the tenant had in use in the period, whatever the model and user filters."""

    labels: Labels = Labels()
    public_detector: PublicDetector = PublicDetector()
    detector_tokens: int = Field(0, description="In force at some time in the period.")


class Overview(BaseModel):
    """The report in a few sentences, for a reader who does not know its terms."""

    heading: str
    sentences: list[str]


class Summary(BaseModel):
    """All of a report but its list of exceptions."""

    type: Literal["bimark.report.v1"]
    issued_at: str
    detector: str
    disclaimer: str
    scope: Scope
    overview: Overview | None = None
    headline: str
    attention: list[str]
    coverage: Coverage
    empty_calls: int = Field(
        0, description="They ended early with no text, so they count only among the exceptions."
    )
    stored_replies: int = Field(0, description="The outputs whose text is stored, encrypted.")
    storage: str | None = Field(None, description="What is stored of the outputs, in words.")
    traceable_from_bits: float = Field(description="The strength that attribution takes here.")
    passage_from_bits: float | None = Field(None, description="The same for a passage.")
    by_model: dict[str, Coverage]
    servers: list[ServerEntry] = []
    volume: list[Volume]
    exception_counts: dict[Reason, ReasonCount]
    keys: list[KeyEntry]
    activity: Activity
    ledger: Ledger
    evaluations: list[Evaluation]
    measures: list[Measure]
    kinds: dict[Kind, KindCount] = {}
    kinds_by_model: dict[str, dict[Kind, KindCount]] = {}
    not_traceable: dict[WhyNot, int] = Field({}, description="Outputs, by the reason.")
    caveats: dict[Caveat, int] = Field({}, description="Traceable outputs that have one.")
    imports: list[ImportEntry] = []
    disclosure: Disclosure = Disclosure()
    duties: list[Duty] = []


class JsonReport(Summary):
    """A bimark-provenance compliance report."""

    exceptions: list[ExceptionEntry]
    signature: str = Field(description="A JWS over the hash of the bytes before this member.")


def json_schema() -> dict[str, Any]:
    """The schema of the JSON format."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | JsonReport.model_json_schema(mode="serialization")
