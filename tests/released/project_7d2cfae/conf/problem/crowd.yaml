# A crowd that presses towards one wall of a room with a pillar. docs/gallery.md gives the answer.
_target_: wpcg.problems.interacting.gallery.crowd
mass: 3.0
limit: 1.0  # the highest density
room: [4.0, 2.0]  # its length and its width
pillar: [0.9, 1.0]  # its centre
radius: 0.5  # of the pillar
