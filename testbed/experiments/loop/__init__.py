"""The loop: sound, estimate, solve, quantise, push, verify."""
