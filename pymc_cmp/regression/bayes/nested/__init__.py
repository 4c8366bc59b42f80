"""A posterior by nested Laplace approximations, after Rue, Martino and Chopin (2009).

The unknowns are split in two. The *inner* ones, u, are the effects and the mean's coefficients:
there may be very many, but given the rest they are close to normal. The *outer* ones, h, are the
few that remain, such as the dispersion and the sds, and may have any shape. So

    p(h, u | y) = p(h | y) p(u | h, y),

and Laplace's approximation gives both factors. docs/approximation.md has the method.

`outer`
    Which parameters are outer, their free scale, and their prior.
`inner`
    The normal approximation to p(u | h, y), and Laplace's integral.
`expansion`
    The terms that such a normal drops.
`marginal`
    The density p(h | y), from those three.
`proposal`
    A distribution that is near that density, and easy to draw from.
`exploration`
    Weighted values of h, called *nodes*, that stand for that density.
`errors`
    How far the result may be from the true posterior.
`evidence`
    The marginal likelihood p(y), with the approximation as the proposal.
"""
