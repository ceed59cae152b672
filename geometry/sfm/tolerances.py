"""The limits that several stages share."""

# A pair of views needs this many matches that agree with one pose, and a view this many points.
LEAST_MATCHES = 12
# In degrees. A pair whose rotation is further than this from the average is wrong.
LARGEST_ROTATION_ERROR = 5.0
# In degrees. A point whose rays are all closer than this has no reliable depth.
LEAST_RAY_ANGLE = 1.0
