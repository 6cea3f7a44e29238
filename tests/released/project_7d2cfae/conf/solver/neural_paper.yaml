# Function approximation just as section 3.4.2 writes it. It never ends `converged`.
_target_: wpcg.NeuralPaper
particles: 1000
width: 64
depth: 2
training_steps: 15  # of Adam, in each proximal step
learning_rate: 0.5  # as a share of the map's likely size
bandwidth: null  # of the density estimate, in sds; null: Scott's rule
