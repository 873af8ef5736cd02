"""The BiMark watermark and its statistics. Nothing here does I/O."""

from bimark_provenance.watermark.bound import MessageScores
from bimark_provenance.watermark.marker import Marker
from bimark_provenance.watermark.presence import presence_bound
from bimark_provenance.watermark.prf import Prf
from bimark_provenance.watermark.profile import Profile
from bimark_provenance.watermark.tables import ScoreTables
from bimark_provenance.watermark.votes import Votes

__all__ = ["Marker", "MessageScores", "Prf", "Profile", "ScoreTables", "Votes", "presence_bound"]
