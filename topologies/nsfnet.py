"""The NSFNET T1 backbone in the form that the literature on protection uses: 14 nodes and 22 links.

The sites and 21 of the links are those of SNDlib's nobel-us. The 22-link form adds Lincoln to Atlanta.

Hmaity et al. count 22 links but do not list them. The coordinates are those of the city centres.
"""

__all__ = ["LINKS", "SITES"]

# Longitude and latitude of each city.
SITES = {
    "seattle": (-122.33, 47.61),
    "paloalto": (-122.14, 37.44),
    "sandiego": (-117.16, 32.72),
    "saltlake": (-111.89, 40.76),
    "boulder": (-105.27, 40.01),
    "houston": (-95.37, 29.76),
    "lincoln": (-96.70, 40.81),
    "champaign": (-88.24, 40.12),
    "pittsburgh": (-80.00, 40.44),
    "atlanta": (-84.39, 33.75),
    "annarbor": (-83.74, 42.28),
    "ithaca": (-76.50, 42.44),
    "princeton": (-74.66, 40.35),
    "washington": (-77.04, 38.91),
}

LINKS = (
    ("seattle", "paloalto"),
    ("seattle", "sandiego"),
    ("seattle", "champaign"),
    ("paloalto", "sandiego"),
    ("paloalto", "saltlake"),
    ("sandiego", "houston"),
    ("saltlake", "boulder"),
    ("saltlake", "annarbor"),
    ("boulder", "houston"),
    ("boulder", "lincoln"),
    ("houston", "atlanta"),
    ("houston", "washington"),
    ("lincoln", "champaign"),
    ("lincoln", "atlanta"),
    ("champaign", "pittsburgh"),
    ("pittsburgh", "atlanta"),
    ("pittsburgh", "ithaca"),
    ("pittsburgh", "princeton"),
    ("annarbor", "ithaca"),
    ("annarbor", "princeton"),
    ("ithaca", "washington"),
    ("princeton", "washington"),
)
