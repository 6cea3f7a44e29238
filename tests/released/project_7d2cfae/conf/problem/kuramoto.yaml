# Noisy oscillators on the circle. docs/gallery.md gives the known answer.
_target_: wpcg.problems.interacting.gallery.kuramoto
coupling: 3.0  # they synchronise above 2
