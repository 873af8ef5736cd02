"""The query parameters that choose records, for the API and the site."""

from __future__ import annotations

from datetime import tzinfo

from pydantic import BaseModel, Field

from bimark_provenance.base.periods import parse_zone
from bimark_provenance.reports import Format


class Filters(BaseModel):
    """Which records to cover. A blank field is no filter."""

    user: str = ""
    pseudonym: str = Field("", description="What reports call a user, such as user-0123456789ab.")
    model: str = ""
    since: str = Field("", description="Such as 2026-03-01, March 2026 or 30 days ago.")
    until: str = Field(
        "",
        description="A day or a month is included whole. A time of day is not, unless the word "
        "`included` follows it.",
    )
    time_zone: str = Field("UTC", description="Such as Europe/Berlin, Berlin or +02:00.")

    def zone(self) -> tzinfo:
        """The zone that the dates are meant in."""
        return parse_zone(self.time_zone if self.time_zone.strip() else "UTC")


class RecordQuery(Filters):
    """One page of records, newest first."""

    limit: int = Field(50, ge=1, le=500)
    after: str = Field("", description="The last record id of the page before.")


class ReportQuery(Filters):
    """A report. CSV comes in a zip archive, with its signature."""

    format: Format = "html"
    show_users: bool = False
    check_ledger: bool = True
    allow_empty: bool = Field(False, description="Sign it even if its filters select no record.")
