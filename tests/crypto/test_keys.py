import pickle

import pytest
from blake3 import blake3

import nbart
from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import PublicKey, SecretKey

KEY = SecretKey(bytes(32))


def test_a_tagged_hash_has_the_documented_layout():
    def number(n):
        return n.to_bytes(8, "big")

    laid_out = (
        number(9) + b"nbart/1/x" + number(2) + b"ab" + number(7) + number(1) + number(1) + b"c"
    )
    assert tagged_hash("x", b"ab", 7, ["c"]) == blake3(laid_out).digest()


def test_moving_a_boundary_between_fields_changes_the_hash():
    assert tagged_hash("x", "ab", "c") != tagged_hash("x", "a", "bc")
    assert tagged_hash("x", ["a"], ["b", "c"]) != tagged_hash("x", ["a", "b"], ["c"])


def test_keys_survive_being_written_down():
    assert PublicKey.parse(str(KEY.public)) == KEY.public
    assert SecretKey.parse(KEY.reveal()).public == KEY.public


def test_any_one_mistyped_character_is_noticed():
    text = str(KEY.public)
    for k in range(len(text)):
        with pytest.raises(nbart.UsageError):
            PublicKey.parse(text[:k] + ("A" if text[k] != "A" else "B") + text[k + 1 :])


def test_a_small_order_point_is_no_key():
    identity = PublicKey((1).to_bytes(32, "little"), KEY.public.curve_key)
    with pytest.raises(nbart.UsageError, match="not a usable"):
        PublicKey.parse(str(identity))


def test_a_secret_key_in_a_public_place_is_refused_and_not_quoted():
    with pytest.raises(nbart.UsageError, match="secret key") as raised:
        PublicKey.parse(KEY.reveal())
    assert KEY.reveal()[-20:] not in str(raised.value)


@pytest.mark.parametrize("length", [0, 63, 65])
def test_a_signature_of_the_wrong_length_is_just_invalid(length):
    signature = KEY.sign(bytes(32))
    assert KEY.public.verify(bytes(32), signature)
    assert not KEY.public.verify(bytes(32), (signature * 2)[:length])


def test_a_secret_key_cannot_be_pickled():
    with pytest.raises(nbart.UsageError):
        pickle.dumps(KEY)
