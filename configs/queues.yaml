# schedule two stations of the criss-cross queueing network, near full load
problem: {name: queues}
optimum: 15.228
minutes: 3
