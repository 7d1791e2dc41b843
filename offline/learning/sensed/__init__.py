"""Learning where a file has `[sensors]` or `[disturbances]`: states go unread, and errors need not average out.

Each stated error, and the prior, is a constraint that the true machine meets: an energy of at most 1. So any weighted
mean of the energies is at most 1 too. With the states and errors chosen to make it least, that mean is a quadratic in
the parameters, which gives an ellipsoid that holds the true ones, or shows that there are none.

    instruments   what is read, and how well
    pieces        logs, cut into pieces of one length
    plants        the plants of a model's ellipsoid, a tick at a time
    linear        the pieces, linearised about a guess at what happened
    smoother      the least errors that explain them
    averaging     the same, read through means in which noise has shrunk
    bounding      the weights that refute, and those that narrow
    fitting       the fit and the check of a log
"""
