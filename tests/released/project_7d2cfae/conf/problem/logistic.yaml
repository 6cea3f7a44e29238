# The paper's simulated logistic regression (section 5.1), without an intercept.
_target_: wpcg.problems.paper.logistic.logistic
rows: 100
truth: [-1.0, 1.0, 0.3, -0.3] # the coefficients that generate the data
prior_sd: 2.0 # N(0, prior_sd²) on every coefficient
data_seed: 0 # draws the data
init_sd: null # start at N(0, init_sd²); null starts near the data
batch_size: null # rows in a minibatch; null uses all
