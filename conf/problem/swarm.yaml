# A swarm without diffusion that forms a ring. docs/species/gallery.md has the known answer.
_target_: wpcg.applications.species.gallery.swarm
repulsion: 1.0  # K(y) = repulsion |y|^2 / 2 - |y|^4 / 4
