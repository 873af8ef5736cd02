"""Tell the watermark where a reply's answer starts."""

from bimark_provenance.replies.parsing.channels import Channels
from bimark_provenance.replies.parsing.decoder import Decoder
from bimark_provenance.replies.parsing.reader import Reader
from bimark_provenance.text.tokenizer import StoredTokenizer


class Preamble:
    """Call it with each token of a reply. It returns True for those before the answer."""

    def __init__(self, tokenizer: StoredTokenizer, channels: Channels) -> None:
        self._tokenizer = tokenizer
        self._reader = Reader(channels, tokenizer.is_special)
        self._decoder = Decoder(tokenizer, self._reader.special)

    def __call__(self, token: int) -> bool:
        reader = self._reader
        if reader.answering:
            return False
        text = self._decoder.add(token)
        reader.feed(text)
        # A token that gives no text yet may hold the first bytes of the answer.
        is_blank = bool(text) or not self._tokenizer.decode([token])
        return not reader.answering and (reader.reasoning or (reader.between_parts and is_blank))
