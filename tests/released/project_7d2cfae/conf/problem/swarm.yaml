# A swarm without diffusion that forms a ring. docs/gallery.md gives the known answer.
_target_: wpcg.problems.interacting.gallery.swarm
repulsion: 1.0  # K(y) = repulsion |y|^2 / 2 - |y|^4 / 4
