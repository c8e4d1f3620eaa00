import random
import re

import pytest
from pydantic import ValidationError

from ebbtide.engine.inputs.cues import Cue, CueWords
from ebbtide.engine.inputs.parsing import MAX_RECORD_BYTES
from ebbtide.engine.inputs.text import reducer_for

reduce = reducer_for(CueWords()).reduce


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("<p>Red</p><p>Green</p>Blue<br>Grey<BR/>Pink", 5),
        ("un<b>believ</b>able <i>news</i>", 2),
        ('<div class="a b"><img src="a.png" alt="a > b c"></div>', 0),
        ("<style>p { color: red }</style><!-- a note --><p>Hi&nbsp;there &amp; bye</p>", 4),
        ("<p>&nbsp;</p><p>&#8203;</p>", 0),
        ("<ul><li>one</li><li>two</li></ul><table><tr><td>3</td><td>4</td></tr></table>", 4),
        ("<p>1 &lt;b&gt; 2 < 3</p>", 5),
        ("write to <ida@example.com> if a <b or c> d", 9),
        ("<omar> I <3 it", 4),
        ("", 0),
    ],
)
def test_words_are_counted_as_a_reader_sees_them(text, words):
    assert reduce(text)[0] == words


@pytest.mark.parametrize("piece", ["<!--", "<a ", '<a href="', "<style>", "<p a='", "&", "www.", "<aaaa"])
def test_broken_markup_of_the_largest_size_is_read(piece):
    assert reduce("<p>one two</p> " + piece * (MAX_RECORD_BYTES // len(piece)))[0] >= 2


@pytest.mark.parametrize(
    ("text", "cues"),
    [
        ("Thanks!", Cue.THANKS),
        ("THANK YOU, bye", Cue.THANKS | Cue.GOODBYE),
        ("Thanks. Where is the refund", Cue.THANKS | Cue.QUESTION),
        ("thx but it doesn\u2019t start", Cue.THANKS | Cue.PROBLEM),
        ("I know where it is, for Thanksgiving", 0),
        ("see https://example.com/thanks?id=1", Cue.LINK),
        ("is it https://example.com?", Cue.LINK | Cue.QUESTION),
        ('<p>Read <a href="https://example.com/?a">this</a></p>', Cue.LINK),
        ("You're welcome. Anything else?", Cue.WELCOME | Cue.ANYTHING_ELSE | Cue.QUESTION),
        ("ok👍🏽 one moment", Cue.ACKNOWLEDGEMENT | Cue.WAIT),
        ("Hi, that worked 🙏", Cue.GREETING | Cue.RESOLVED | Cue.THANKS),
        ("thanks ❓", Cue.THANKS | Cue.QUESTION),
        ("在哪里\uff1f", Cue.QUESTION),
    ],
)
def test_cues(text, cues):
    assert Cue(reduce(text)[1]) == cues


@pytest.mark.parametrize("seed", range(5))
def test_words_and_cues_agree_with_a_search_for_one_phrase_after_another(seed):
    def spaced(text):
        return " ".join(re.findall(r"[a-z0-9]+|\.", re.sub(r"[!;:,\n]", ".", text.lower().replace("'", ""))))

    draw, lists = random.Random(seed), dict(CueWords())
    phrases = [(it, Cue[name.upper()]) for name, own in lists.items() for it in own if it.isascii()]
    sought = [(f"{'.' * it.startswith('^')} {spaced(it)} ", cue) for it, cue in phrases]
    for _ in range(200):
        words = [word for it, _ in draw.sample(phrases, 4) for word in it.strip("^").split()]
        text = "".join(word + draw.choice([" "] * 6 + ["", "  ", ", ", "\n", "\x1c", "-"]) for word in words)
        line = f". {spaced(text)} "
        assert reduce(text) == (len(text.split()), sum({cue for it, cue in sought if it in line}))


def test_a_list_replaces_the_english_one_in_any_script():
    words = CueWords(thanks=["danke schön", "Спасибо", "谢谢", "धन्यवाद"], question=["^wo"])
    cues_of = reducer_for(words).reduce
    for text in ("DANKE  SCHÖN!", "спасибо", "好的谢谢你", "बहुत धन्यवाद।"):
        assert cues_of(text)[1] == Cue.THANKS
    assert [cues_of(text)[1] for text in ("thanks", "danke", "Gut. Wo ist es", "irgend wo")] == [0, 0, 1, 0]


@pytest.mark.parametrize("lists", [{"thanks": ["?"]}, {"thanks": "danke"}, {"tanks": []}])
def test_a_list_that_could_never_match_is_refused(lists):
    with pytest.raises(ValidationError):
        CueWords(**lists)


@pytest.mark.parametrize("lists", [{}, {"thanks": ["ok・", "谢谢", "^a.b"]}])
def test_many_texts_at_once_give_what_each_gives_alone(lists):
    draw, reducer = random.Random(1), reducer_for(CueWords(**lists))
    pieces = [
        "Thanks",
        "OK",
        "can",
        "you",
        "I'll",
        "TRY",
        "how",
        "a",
        "b",
        "ww",
        "W",
        "http",
        "é",
        "谢谢",
        "<p>",
    ]
    pieces += [" "] * 12 + [*".,:/?'&\n\t\x1c\0^-", "amp;"]
    texts = ["".join(draw.choices(pieces, k=draw.randrange(12))) for _ in range(20_000)]
    assert list(zip(*reducer.reduce_all(texts), strict=True)) == list(map(reducer.reduce, texts))
    assert reducer.reduce_all([None, "hi"]) == ([None, 1], [None, Cue.GREETING])
    assert reducer.reduce_all([]) == ([], [])
