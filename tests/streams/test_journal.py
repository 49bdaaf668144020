"""When a stream's journal gives a page, and when it asks for the full state."""

import pytest

from nncusum_stream.formats.readings.assembly import Assembler
from nncusum_stream.service.streams.journal import Journal, JournalPage
from tests.services.support.rig import normal_rows
from tests.streams.helpers import batch_of


def pages_until_full(journal, batch):
    pages = []
    while True:
        journal.add(batch)
        if (page := journal.take_page(None)) is None:
            return pages
        pages.append(page[1])


def started(key="a"):
    journal = Journal(key)
    journal.restart()
    return journal


def test_there_is_no_page_until_the_full_state_has_been_stored():
    assert Journal("a").take_page(None) is None
    journal = started()
    journal.require_full_state()
    journal.add(batch_of(normal_rows(1)))
    assert journal.take_page(None) is None
    journal.restart()
    assert journal.take_page(None)[0] == 0


def test_each_page_has_the_rows_since_the_last_and_the_assembler():
    journal, rows = started(), normal_rows(6)
    journal.add(batch_of(rows[:2]))
    journal.add(batch_of(rows[2:5], 2))
    first = journal.take_page(None)
    journal.add(batch_of(rows[5:], 5))
    second = journal.take_page(Assembler())
    assert (first[0], second[0]) == (0, 1)
    assert Journal("a").resume([first[1], second[1]]) == [
        JournalPage(batch_of(rows[:5]), None),
        JournalPage(batch_of(rows[5:], 5), Assembler()),
    ]


@pytest.mark.parametrize(
    ("rows", "width", "max_pages"),
    [(1, 1, 100), (50, 1, 10), (1, 400, 20)],
    ids=["100 pages", "500 rows", "64 kB"],
)
def test_a_journal_ends_within_its_limits_also_if_it_is_resumed(rows, width, max_pages):
    batch = batch_of(normal_rows(rows, width=width))
    pages = pages_until_full(started(), batch)
    assert max_pages // 2 - 1 <= len(pages) <= max_pages
    resumed = Journal("a")
    resumed.resume(pages[:3])
    assert pages_until_full(resumed, batch) == pages[3:]


def test_keys_that_send_at_the_same_rate_store_their_full_states_at_different_times():
    batch = batch_of(normal_rows(1))
    assert len({len(pages_until_full(started(str(key)), batch)) for key in range(20)}) > 10
