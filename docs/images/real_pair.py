"""Draw real_pair.png. Give the folder that holds the two Test_*_chromatogram.cdf runs."""

import sys
from pathlib import Path

import p2xn

runs = Path(sys.argv[1]) / "Test_*_chromatogram.cdf"
region = p2xn.read_region(runs, scans_per_modulation=160, rt1=(920, 1090), rt2=(1, 3))
model = p2xn.parafac2xn(region, 5)
names = [f"m/z {mz}" for mz in region["mz"].values[model.spectra.argmax(axis=0)]]
figure = p2xn.plot.overlay(model, names=names)
credit = "Data: Zushi, Gros and Arey,\nGCxGC-MS-alignment (MIT)"
figure.text(0.995, 0.01, credit, ha="right", fontsize=7, color="#666666")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
