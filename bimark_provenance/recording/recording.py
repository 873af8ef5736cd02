"""``Recording``, which takes one record from its start to its finish, for every kind of caller."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

from bimark_provenance.errors import BiMarkError, InputError, LostRecordError, MissingDrawsWarning
from bimark_provenance.passages.given_odds import GivenOdds, steps_from
from bimark_provenance.passages.odds import Step
from bimark_provenance.recording import saver
from bimark_provenance.recording.protocol import (
    CANCELLED,
    ERROR,
    RECORD_ONLY,
    Draft,
    Outcome,
    Receipt,
    Recorder,
)
from bimark_provenance.recording.server_check import (
    ServedModel,
    ServerCheck,
    ServerFigures,
    Unbounded,
)
from bimark_provenance.recording.spans import RecordSpan

_MAX_TRIES = 1800  # An hour, at one for each delay of the saver.

_log = logging.getLogger(__name__)


class Recording:
    """A committed record that awaits its output. ``Provenance.start`` makes one.

    As a context manager it ends the record however the block ends: as completed, as failed after
    an exception, or as interrupted after a cancellation. The record then holds all that was added.

    Example:
        >>> with provenance.start(model_id="m", user_id="alice", prompt=prompt) as recording:
        ...     for piece in model.stream(prompt):
        ...         recording.add(piece)
        ...         send(piece)

    Attributes:
        record_id: The record's id.
        mark: What a backend needs to mark the output, or None if it is record-only.
    """

    def __init__(self, recorder: Recorder, draft: Draft) -> None:
        if not draft.unmarked_reason:
            draft = replace(draft, unmarked_reason=None if draft.tokenizer else RECORD_ONLY)
        self._span = RecordSpan(draft)
        try:
            grant = recorder.start(draft)
        except BaseException as error:
            self._span.end(None, error)
            raise
        self._span.started(grant.record_id, bool(grant.mark and grant.mark.message is not None))
        self.record_id, self.mark = grant.record_id, grant.mark
        self._recorder, self._draft = recorder, draft
        self._added: list[str] = []
        self._output: Callable[[], Outcome] | None = None
        self._complete: Callable[[Outcome], Outcome] | None = None
        self._server: ServerFigures | None = None
        self._receipt = Receipt()
        self._unwritten: Outcome | None = None
        self._lost: LostRecordError | None = None
        self._delivered = self._ended = False
        self._failures = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self.end(error)
        except BiMarkError as failure:
            if error is None or isinstance(error, Exception):
                raise
            # An interrupt or a cancellation has to get through.
            _log.warning("Record %s is not finished. %s", self.record_id, failure)

    @property
    def strength(self) -> float | None:
        """The watermark's estimated evidence in bits, once finished and if marked."""
        return self._receipt.strength

    @property
    def passage_strength(self) -> float | None:
        """The estimated evidence in its wording, in bits, once finished with draws or odds."""
        return self._receipt.passage_strength

    @property
    def ended(self) -> bool:
        """Whether the record has been given its whole output."""
        return self._ended

    @property
    def unwritten(self) -> bool:
        """Whether the record has ended, but its output could not be written to the registry."""
        return self._unwritten is not None

    @property
    def retrying(self) -> bool:
        """Whether it is :attr:`unwritten`, and the write is still being tried in the background."""
        return self.unwritten and saver.is_waiting(self._write_in_background)

    def add(self, piece: str) -> None:
        """Add a piece of the answer before you pass it on. It is saved within a few seconds."""
        if not isinstance(piece, str):
            raise InputError(f"A piece of the answer must be a str, not {type(piece).__name__}.")
        if self._ended:
            raise InputError(f"Record {self.record_id} has ended, so nothing can be added to it.")
        self._added.append(piece)
        self.delivering()

    def follow(
        self, output: Callable[[], Outcome], complete: Callable[[Outcome], Outcome] | None = None
    ) -> None:
        """Read the output from a function whenever it is to be saved, in place of :meth:`add`.

        Args:
            output: Gives the output so far. It may be called from any thread.
            complete: Is called once at the end, to add what is too slow to add on the way.
        """
        self._output, self._complete = output, complete

    def server_check(self, served: ServedModel) -> ServerCheck | Unbounded:
        """The passed probe of a server that this reply's bound would rest on, or why none can."""
        return self._recorder.server_check(served)

    def delivering(self) -> None:
        """With :meth:`follow`, call this before you pass on more text, so that it gets saved.

        It raises if the record no longer exists.
        """
        if self._lost is not None:
            raise self._lost
        self._delivered = True
        saver.later(self._write_in_background)

    def end(self, error: BaseException | None = None) -> None:
        """Finish with the output so far, as leaving a ``with`` block does. It acts only once."""
        if self._ended:
            return
        outcome = self._current_outcome()
        if error is not None:
            reason = ERROR if isinstance(error, Exception) else CANCELLED
            outcome = replace(outcome, finish_reason=reason)
        if self._complete is not None:
            outcome = self._complete(outcome)
        self._server = outcome.server
        self._finish(outcome, error)

    def finish(
        self,
        text: str,
        *,
        completion_tokens: int | None = None,
        finish_reason: str = "stop",
        draws: Sequence[int] = (),
        tool_call_text: str = "",
        odds: GivenOdds | None = None,
        passed_on: str = "",
    ) -> None:
        """Finish the record with its whole output.

        This commits the output's digest and strength, and whatever the registry keeps of its
        wording. Repeating the call changes nothing. Repeating it with another text is an error.

        Args:
            text: The answer, without any reasoning.
            completion_tokens: How many tokens were generated.
            finish_reason: Why it ended.
            draws: The draw that a marking backend noted for each token, from the first on.
            tool_call_text: The text in the output's tool calls. It is traced with the answer, and
                the digest is of it only if there is no answer.
            odds: For each token, its text and the probabilities of the step's likeliest candidates
                by their texts. You vouch that each token was drawn afresh with just these
                probabilities, after temperature and truncation. A bound rests on that.
            passed_on: Another name for ``tool_call_text``.

        Raises:
            InputError: The odds cannot be used. The record has then been finished without them.
        """
        steps, refusal = [], None
        try:
            if odds is not None and isinstance(text, str):
                steps = self._steps_from_odds(text, odds)
        except InputError as error:
            refusal = InputError(f"{error} Record {self.record_id} was finished without odds.")
        self._finish(
            Outcome(
                text=text,
                tool_call_text=tool_call_text or passed_on,
                completion_tokens=completion_tokens,
                finish_reason=finish_reason,
                draws=draws,
                odds=steps,
                prompt=self._draft.prompt,
            )
        )
        if refusal is not None:
            raise refusal
        if steps and not self._receipt.kept_odds:
            warnings.warn(
                f"The odds of record {self.record_id} were not kept. That takes keep='wording', "
                "and, if the reply is marked, a profile whose messages have several 16-bit blocks.",
                MissingDrawsWarning,
                stacklevel=2,
            )

    def write_finish(self) -> None:
        """Try again to commit what :meth:`finish` could not."""
        if (outcome := self._unwritten) is not None:
            self._receipt = self._recorder.finish(self.record_id, outcome)
            self._unwritten = None
            if self._delivered:
                saver.cancel(self._write_in_background)

    def summary(self) -> dict[str, Any]:
        """The record's id and evidence, as under ``response_metadata["provenance"]``.

        ``attributable_by`` names the techniques that would attribute the output as it was
        written, at the default alpha and among as many records as the tenant has now. It and
        ``attributable`` are None if those records could not be counted.
        """
        techniques = self._recorder.attributable_by(self._receipt)
        return {
            "record_id": self.record_id,
            "watermarked": self.mark is not None and self.mark.message is not None,
            "unmarked_reason": self._draft.unmarked_reason,
            "strength": self.strength,
            "passage_strength": self.passage_strength,
            "attributable": None if techniques is None else bool(techniques),
            "attributable_by": techniques,
        } | self._server_summary()

    def _server_summary(self) -> dict[str, Any]:
        if self._server is None:
            return {}
        bounded = self._receipt.kept_odds
        reason = None if bounded else self._server.unbounded_reason or "withdrawn"
        return {"bounded": bounded, "unbounded_reason": reason}

    def _steps_from_odds(self, text: str, odds: GivenOdds) -> list[Step]:
        sampling = self._draft.sampling
        greedy = sampling.get("temperature") == 0 or sampling.get("do_sample") is False
        if greedy or sampling.get("seed") is not None:
            raise InputError(
                "Greedy and seeded replies repeat each other, so their odds would give no bound."
            )
        return steps_from(text, odds)

    def _current_outcome(self) -> Outcome:
        outcome = self._output() if self._output else Outcome(text="".join(self._added))
        return replace(outcome, prompt=self._draft.prompt)

    def _finish(self, outcome: Outcome, error: BaseException | None = None) -> None:
        before = self._ended, self._unwritten
        self._ended, self._unwritten = True, outcome
        try:
            self.write_finish()
        except InputError:  # The caller may finish again, with something that is acceptable.
            self._ended, self._unwritten = before
            raise
        except LostRecordError as failure:
            error = failure
            if before == (True, None):  # It keeps the output that it was finished with.
                self._unwritten = None
            raise
        except BaseException as failure:
            error = failure
            if self._delivered:  # Without its finish, the text that left could not be traced.
                saver.later(self._write_in_background)
            raise
        finally:
            if self._ended:
                self._span.end(outcome, error)

    def _write_in_background(self) -> None:
        try:
            if self._ended:
                self.write_finish()
            else:
                self._recorder.save(self.record_id, self._current_outcome())
            self._failures = 0
        except Exception as error:
            self._failures += 1
            # Another library's error might quote the text.
            cause = error if isinstance(error, BiMarkError) else type(error).__name__
            if isinstance(error, LostRecordError):
                self._lost = error
            if self._lost is not None or self._failures == _MAX_TRIES:
                _log.error("Record %s lacks text that was sent. %s", self.record_id, cause)
                return
            if self._failures == 1:
                _log.warning("Record %s will be saved later. %s", self.record_id, cause)
            saver.later(self._write_in_background)
