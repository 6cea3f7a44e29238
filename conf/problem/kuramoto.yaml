# Noisy oscillators on the circle. docs/species/gallery.md has the known answer.
_target_: wpcg.applications.species.gallery.kuramoto
coupling: 3.0  # they synchronise above 2
