# A regression on your own table: wpcg fit my.csv "outcome ~ dose + age"
_target_: wpcg.problems.regression.table.table
data: null # a CSV, TSV, Excel or Parquet file
formula: null # such as y ~ a * b + log(x) + (1 | g)
target: null # without a formula: the column to predict, by name or by number from 1
# logistic, binomial, multinomial, poisson, negative_binomial, linear or student_t.
family: null # null tells it from a formula's outcome, and is logistic without a formula
standardize: true # fit predictors of mean 0 and sd 1
prior_sd: null # N(0, prior_sd²) on every coefficient; null: the family's default
prior_df: null # degrees of freedom, for Student-t priors
group_prior_sd: null # scale of the half-normal prior on each group sd
intercept: true

columns: null # the predictors; null takes all other columns
drop: null # columns to leave out
categorical: null # columns to take as categories; text always is
positive: null # logistic: the value of the target that is 1
missing: error # or drop, to leave out rows with a missing value
na_values: null # further cells that mark a missing value, such as [-999]
weights: null # a column that says how many rows each row stands for
trials: null # binomial: a column of trials, if the formula has no p(successes, trials)
offset: null # a column added to the linear predictor
exposure: null # counts: a column whose log is added
noise_sd: null # linear: the noise, if it is known
noise_prior: null # linear: inverse-gamma [shape, scale] on the noise variance

predict: null # a file of new rows, for predictions.csv
predict_sheet: null # its sheet
level: 0.95 # of the intervals in coefficients.csv and predictions.csv

# How to read the file; null detects it.
sheet: null
header: null
skip_rows: 0
skip_footer: 0
delimiter: null
decimal: null
encoding: null

init_sd: null # start at N(0, init_sd²); null starts near the data
batch_size: null # rows in a minibatch; null uses all
