"""The root of one gene's corrected score, by Newton's method or optax. It knows no table and no test."""
