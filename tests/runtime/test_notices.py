from knownbrain.runtime.notices import collect_notices, notify, without_repeats


def test_notices_of_many_scans_are_counted_and_not_listed():
    with collect_notices() as told, without_repeats():
        for n in range(10):
            notify(f"Scan {n} is off by {n / 7:.2f} mm.")
        notify("Something else.")
    assert [text[:6] for text in told] == ["Scan 0", "Scan 1", "Scan 2", "Someth", "7 more"]
