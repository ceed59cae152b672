\ Haverly's pooling problem. A and B meet in a pool, whose sulphur content is q.
Maximize
 profit: 9 pool_X + 15 pool_Y - 6 A - 16 B - C_X + 5 C_Y
Subject To
 mass:      A + B - pool_X - pool_Y = 0
 sulphur:   3 A + B - [ q * pool_X + q * pool_Y ] = 0
 quality_X: [ q * pool_X ] - 2.5 pool_X - 0.5 C_X <= 0
 quality_Y: [ q * pool_Y ] - 1.5 pool_Y + 0.5 C_Y <= 0
 demand_X:  pool_X + C_X <= 100
 demand_Y:  pool_Y + C_Y <= 200
Bounds
 1 <= q <= 3
End
