problem:
  name: spiders
  height: 4
  width: 4
  spiders: 2
  flies: 2
  walls: [[1, 1]]
  discount: 1.0
horizon: null
optimum: null
seed: 0
iterations: 6
minutes: null
warm_start: null
device: auto
devices: 1
precision: auto
compile: false
memory_mb: 256
network:
  width: 16
  value_width: 16
  depth: 3
  heads: independent
improvement:
  states: 512
  estimator: one-step
  stages: 3
  samples: 5
  temperature: 0.4
evaluation:
  kind: optimistic
  states: 1024
  trace: 0.7
  exploration: 0.2
  discount: null
fitting:
  learning_rate: 0.01
  policy_batch: 128
  value_batch: 128
  policy_epochs: 4
  value_epochs: 3
scoring:
  episodes: 128
  final_episodes: 500
