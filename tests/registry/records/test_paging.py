from bimark_provenance import Provenance
from bimark_provenance.registry.records.finder import page_position
from bimark_provenance.registry.records.reader import RecordFilter
from tests.support.imported import import_replies, old_reply


def test_a_page_knows_its_place_among_records_of_the_same_instant(database_url):
    with Provenance.open() as provenance:
        import_replies(provenance, [old_reply(f"No. {n}.", model_id="ab"[n > 6]) for n in range(9)])
        where = RecordFilter(model_id="a")
        listed = list(provenance.iter_records(where))
        places = [page_position(provenance._registry, where, listed[at], 3) for at in (0, 3, 6)]
    assert places == [(7, 0, None), (7, 3, None), (7, 6, listed[2].id)]
