# Bayesian logistic regression on the Pima diabetes table.
_target_: wpcg.problems.paper.pima.pima
test_size: 68 # rows held out, stratified by outcome; 0 fits all 768
split_seed: 0 # draws the split
standardize: true # mean 0 and sd 1 over the training rows
prior_sd: 2.0 # N(0, prior_sd²) on every coefficient
init_sd: null # start at N(0, init_sd²); null starts near the data
batch_size: null # rows in a minibatch; null uses all
