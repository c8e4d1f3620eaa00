import orjson

from ebbtide.engine.outputs import key_bytes


def test_every_character_in_a_key_is_spelt_as_the_first_release_spelt_it():
    """Another spelling would be another key to Kafka, and compaction would keep both values."""
    name = "".join(chr(code) for code in range(0x110000) if not 0xD800 <= code < 0xE000)
    key = ("conversation", name, None, 7)
    assert key_bytes(key) == orjson.dumps(key)
