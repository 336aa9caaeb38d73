from pathlib import Path


def test_estimates_the_period_and_draws_a_file_without_spectra(cli, data_dir):
    out = cli("inspect", data_dir / "gcxgc" / "08GB.cdf").out
    assert all(fact in out for fact in ("61,051 scans", "estimated period 5 s", "no mass spectra"))
    assert Path("p2xn-inspect/08GB_tic.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_file_does_not_hide_the_others_and_pictures_are_kept(cli, demo):
    run = demo / "simulated" / "new" / "new_1.cdf"
    Path("broken.cdf").write_bytes(run.read_bytes()[:5000])
    result = cli("inspect", "broken.cdf", run, expect=1)
    assert "Error: " in result.err
    assert all(fact in result.out for fact in ("m/z 40–199", "estimated period 3 s"))

    assert "disagrees" in cli("inspect", run, "--period", 4).err
    assert Path("p2xn-inspect-2/new_1_tic.png").exists()
    assert "--overwrite" in cli("inspect", run, "--out", "p2xn-inspect", expect=1).err
