"""Long runs, through the public interface. Each is ``python -m experiments.NAME --out FOLDER``."""
