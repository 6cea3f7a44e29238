import pytest

from wpcg.pipeline import signals


def test_a_failed_clean_up_does_not_hide_an_interrupt():
    with pytest.raises(KeyboardInterrupt), signals.unmasked():
        try:
            raise KeyboardInterrupt
        finally:
            raise AttributeError("half built")


def test_an_error_while_saving_after_an_interrupt_stays_an_error():
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(OSError), signals.unmasked():
            raise OSError("full disk") from None
