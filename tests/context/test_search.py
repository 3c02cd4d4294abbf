import pytest

from benchmarks import search
from tests.context.driver import Session, words


def hits(query, *texts):
    session = Session()
    for text in texts:
        session.ask(text)
    return [line.partition("] ")[2] for line in session.call("search_history", query=query).split("\n")]


@pytest.mark.parametrize("query", ["dogs", "dog?", "adopted dog name", "When did I adopt?", "DÖG"])
def test_a_word_is_found_in_another_form(query):
    assert hits(query, "I adopted a dog.", "Rain again.", "A dogma.")[0] == "I adopted a dog."


def test_exact_phrases_and_ids_come_before_better_scores():
    assert hits("red door", f"a red door {words(20)}", "door, red")[0][:5] == "a red"
    assert hits("ORD-771", f"ORD-771 {words(20)}", "771 ORD 771")[0].startswith("ORD-771")
    assert hits("4defc", "commit e4defc2") == ["commit e4defc2"]


def test_the_excerpt_shows_the_rarest_word():
    assert "walrus" in hits("garden walrus", f"garden {words(300)} walrus", "garden", "a garden")[0]


@pytest.mark.parametrize(
    ("query", "text"),
    [
        ("我的狗叫什么名字", "我领养了一只狗。"),
        ("東京の会議はいつ", "会議は東京で開かれます"),
        ("강아지 이름", "강아지를 입양했어요"),
        ("redis", "我们用Redis保存"),
    ],
)
def test_text_without_spaces_is_found(query, text):
    assert hits(query, text, "今天下雨了", "오늘은 비가 와요")[0] == text


def test_it_ranks_as_well_as_sqlite_with_stemming():
    if not search.has_fts5():
        pytest.skip("this SQLite has no FTS5")
    scores = search.compare(search.made_up_texts(150), queries=25)
    assert scores["search_history"].found >= scores["FTS5"].found
    assert scores["search_history"].reciprocal_rank >= 0.95 * scores["FTS5"].reciprocal_rank > 0.3


def test_a_search_reads_the_session_once_and_then_only_its_hits():
    session = Session()
    for number in range(200):
        session.ask(f"otter {number}")
    read, scans = [], [session.newest_first()]
    session.newest_first = scans.pop
    session.message = lambda seq: read.append(seq) or session.transcript[seq]
    assert "otter 199" in session.call("search_history", query="otters")
    assert len(read) == 11
