# Chemotaxis in the plane, in a well. docs/gallery.md gives the known answer.
_target_: wpcg.problems.interacting.gallery.keller_segel
mass: 12.566370614359172  # 4 pi; above 8 pi the cells collapse
stiffness: 1.0  # of the well; 0 for none
init_sd: 1.0
