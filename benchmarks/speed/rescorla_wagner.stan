// Rescorla-Wagner with softmax choices between two arms, partially pooled and non-centred.
data {
  int<lower=1> subjects, trials;
  array[subjects, trials] int<lower=0, upper=1> choice;
  array[subjects] vector[trials] outcome;
}
parameters {
  vector[2] centre;
  vector<lower=0>[2] spread;
  vector[subjects] z_rate, z_beta;
}
transformed parameters {
  real rate_group = inv_logit(centre[1]), beta_group = exp(centre[2]);
  vector[subjects] rate = inv_logit(centre[1] + spread[1] * z_rate);
  vector[subjects] beta = exp(centre[2] + spread[2] * z_beta);
}
model {
  centre[1] ~ logistic(0, 1);
  centre[2] ~ normal(1, 1);
  spread ~ std_normal();
  z_rate ~ std_normal();
  z_beta ~ std_normal();
  for (s in 1:subjects) {
    array[2] real value = {0.5, 0.5};
    vector[trials] lead;
    for (t in 1:trials) {
      int arm = choice[s, t] + 1;
      lead[t] = value[2] - value[1];
      value[arm] = fma(rate[s], outcome[s, t] - value[arm], value[arm]);
    }
    choice[s] ~ bernoulli_logit(beta[s] * lead);
  }
}
