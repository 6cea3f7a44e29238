# Two tissues that sort by differential adhesion. docs/gallery.md gives the known answer.
_target_: wpcg.problems.interacting.gallery.cell_sorting
cohesion: [4.0, 0.5]  # the attraction within each tissue
adhesion: 1.5  # and between them
masses: [1.0, 2.0]
