"""What each data set holds, and whose it is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """The documentation of one file in ``data/``."""

    title: str
    description: str
    columns: dict[str, str]
    source: str


_DAVIES = (
    "Davies, O. L. and Goldsmith, P. L. (1972). Statistical Methods in Research and Production, "
    "4th edition. Oliver and Boyd"
)
_SIMULATED = "Simulated for glmmx; these are not real animals."

CATALOGUE = {
    "cbpp": Entry(
        "Pleuropneumonia in Ethiopian cattle",
        "Fifteen zebu herds were blood-tested each quarter for contagious bovine pleuropneumonia. "
        "Some herds left the survey early. A binomial response with a random herd effect.",
        {
            "herd": "Herd, 1 to 15",
            "incidence": "Animals that newly tested positive in the period",
            "size": "Animals in the herd when the period began",
            "period": "Quarter, 1 to 4 (a factor)",
        },
        "Lesnoff, M. et al. (2004). Within-herd spread of contagious bovine pleuropneumonia in "
        "Ethiopian highlands. Preventive Veterinary Medicine 64, 27-40. Via the R package lme4.",
    ),
    "dyestuff2": Entry(
        "Dyestuff yields with no batch variance",
        "Five yields from each of six batches. The authors constructed the numbers so that batches "
        "differ less than chance predicts, and the batch variance is estimated as zero.",
        {"Batch": "Batch of raw material, A to F", "Yield": "Yield of one preparation"},
        "Box, G. E. P. and Tiao, G. C. (1973). Bayesian Inference in Statistical Analysis, "
        "section 5.1.2. Addison-Wesley. Via the R package lme4.",
    ),
    "epil": Entry(
        "Seizures in a trial of progabide",
        "After eight weeks of observation, 59 patients with epilepsy were randomised to progabide "
        "or a placebo and followed for four fortnights. Overdispersed repeated counts.",
        {
            "y": "Seizures in the fortnight",
            "trt": "placebo or progabide",
            "base": "Seizures in the eight weeks before treatment",
            "age": "Age in years",
            "V4": "1 in the fourth fortnight, else 0",
            "subject": "Patient, 1 to 59",
            "period": "Fortnight, 1 to 4",
            "lbase": "Logarithm of base, centred",
            "lage": "Logarithm of age, centred",
        },
        "Thall, P. F. and Vail, S. C. (1990). Some covariance models for longitudinal count data "
        "with over-dispersion. Biometrics 46, 657-671. Via the R package MASS.",
    ),
    "grouseticks": Entry(
        "Ticks on red grouse chicks",
        "Ticks were counted on the heads of 403 wild chicks, from 118 broods at 63 places, over "
        "three years. Counts with nested random effects.",
        {
            "INDEX": "Chick, one for each row",
            "TICKS": "Ticks counted",
            "BROOD": "Brood",
            "HEIGHT": "Altitude in metres",
            "YEAR": "Year, 95 to 97 for 1995 to 1997 (a factor)",
            "LOCATION": "Place",
            "cHEIGHT": "Altitude, centred",
        },
        "Elston, D. A., Moss, R., Boulinier, T., Arrowsmith, C. and Lambin, X. (2001). Analysis "
        "of aggregation, a worked example: numbers of ticks on red grouse chicks. Parasitology "
        "122, 563-569. Via the R package lme4.",
    ),
    "herd": Entry(
        "Weights of related animals (simulated)",
        "One simulated weight for each of 240 animals, whose parents are in the data set "
        "'pedigree'. Together they make an animal model.",
        {"animal": "Animal, as in 'pedigree'", "sex": "F or M", "weight": "Body weight"},
        _SIMULATED,
    ),
    "machines": Entry(
        "Productivity of workers on three machines",
        "Six workers, drawn at random in a factory, each ran three makes of machine three times. "
        "A balanced design with a random interaction.",
        {
            "Worker": "Worker, 1 to 6",
            "Machine": "Make of machine, A to C",
            "score": "Score for the number and quality of the parts made",
        },
        "Milliken, G. A. and Johnson, D. E. (1992). Analysis of Messy Data, Volume I: Designed "
        "Experiments, p. 285. Chapman and Hall. Via the R package nlme.",
    ),
    "oats": Entry(
        "A split-plot trial of oats",
        "Each of six blocks has a main plot for each of three varieties, and each main plot has "
        "a subplot for each of four doses of nitrogen.",
        {
            "Block": "Block, I to VI",
            "Variety": "Golden Rain, Marvellous or Victory",
            "nitro": "Nitrogen in hundredweight per acre",
            "yield": "Yield of a subplot of 1/80 acre, in quarter pounds",
        },
        "Yates, F. (1935). Complex experiments. Supplement to the Journal of the Royal "
        "Statistical Society 2, 181-247. Via the R package nlme.",
    ),
    "orthodont": Entry(
        "Growth of children's skulls",
        "Eleven girls and sixteen boys were X-rayed at 8, 10, 12 and 14 years of age at the "
        "University of North Carolina Dental School. Growth curves with random slopes.",
        {
            "distance": "Millimetres between the pituitary and the pterygomaxillary fissure",
            "age": "Age in years",
            "Subject": "Child",
            "Sex": "Female or Male",
        },
        "Potthoff, R. F. and Roy, S. N. (1964). A generalized multivariate analysis of variance "
        "model useful especially for growth curve problems. Biometrika 51, 313-326. Via the R "
        "package nlme.",
    ),
    "ovary": Entry(
        "Ovarian follicles of mares",
        "Eleven mares were examined daily through one oestrous cycle and for three days on either "
        "side. Repeated measures with serially correlated residuals.",
        {
            "Mare": "Mare, 1 to 11",
            "Time": "Time in cycles: the mare ovulates at 0 and at 1",
            "follicles": "Follicles over 10 mm across",
        },
        "Pierson, R. A. and Ginther, O. J. (1987). Follicular population dynamics during the "
        "estrus cycle of the mare. Animal Reproduction Science 14, 219-231. Via the R package "
        "nlme.",
    ),
    "owls": Entry(
        "Begging of barn owl nestlings",
        "The nestlings' calls were counted for 599 visits of a parent to 27 nests, with broods "
        "either hungry or fed. Overdispersed counts with an offset.",
        {
            "Nest": "Nest",
            "FoodTreatment": "Deprived or Satiated",
            "SexParent": "Sex of the parent that brought food",
            "ArrivalTime": "Hour of the parent's arrival",
            "SiblingNegotiation": "Calls of the brood",
            "BroodSize": "Nestlings in the brood",
            "NegPerChick": "Calls per nestling",
            "logBroodSize": "Logarithm of BroodSize",
        },
        "Roulin, A. and Bersier, L. (2007). Nestling barn owls beg more intensely in the presence "
        "of their mother than in the presence of their father. Animal Behaviour 74, 1099-1106. "
        "Via Alain Zuur and the R package glmmTMB.",
    ),
    "pastes": Entry(
        "Strength of a chemical paste",
        "Two assays were made on each of three casks from each of ten deliveries. Nested random "
        "effects.",
        {
            "strength": "Result of one assay",
            "batch": "Delivery, A to J",
            "cask": "Cask within its delivery, a to c",
            "sample": "Delivery and cask together",
        },
        f"{_DAVIES}, section 6.5. Via the R package lme4.",
    ),
    "pedigree": Entry(
        "Parents of the animals in 'herd' (simulated)",
        "A simulated pedigree of 260 animals, in no particular order. Twenty of them have no "
        "weight in the data set 'herd'.",
        {
            "animal": "Animal",
            "sire": "Its father; missing if unknown",
            "dam": "Its mother; missing if unknown",
        },
        _SIMULATED,
    ),
    "penicillin": Entry(
        "An assay of penicillin",
        "Six samples of penicillin were each put on 24 plates of Bacillus subtilis. The stronger "
        "the sample, the wider the circle in which nothing grows. Crossed random effects.",
        {
            "diameter": "Width of the clear circle in millimetres",
            "plate": "Plate, a to x",
            "sample": "Sample, A to F",
        },
        f"{_DAVIES}, section 6.6. Via the R package lme4.",
    ),
    "ratpupweight": Entry(
        "Weights of rat pups",
        "The weights of 322 pups from 27 litters of unequal size. A treatment applies to a whole "
        "litter. An unbalanced clustered design.",
        {
            "weight": "Weight of the pup",
            "sex": "Female or Male",
            "Litter": "Litter, 1 to 27",
            "Lsize": "Pups in the litter",
            "Treatment": "Control, Low or High",
        },
        "Pinheiro, J. C. and Bates, D. M. (2000). Mixed-Effects Models in S and S-PLUS. Springer. "
        "Via the R package nlme.",
    ),
    "sires": Entry(
        "Progeny of four sires in three environments",
        "A numerical example of 36 records in which the sire and residual variances both change "
        "with the environment. Record 10 is 365, the value that gives the results of Trottier's "
        "thesis; its table of the data reads 362.",
        {"y": "The animal's record", "env": "Environment, e1 to e3", "sire": "Sire, 1 to 4"},
        "Foulley, J. L. and Quaas, R. L. (1995). Heterogeneous variances in Gaussian linear mixed "
        "models. Genetics Selection Evolution 27, 211-228. Via table 4.1 of Trottier, C. (1998). "
        "Estimation dans les modèles linéaires généralisés à effets aléatoires. Doctoral thesis, "
        "Institut National Polytechnique de Grenoble.",
    ),
    "sleepstudy": Entry(
        "Reaction times under lack of sleep",
        "Eighteen people were tested on ten days running. After day 2, the baseline, they had "
        "three hours in bed a night. Correlated random intercepts and slopes.",
        {
            "Reaction": "Mean reaction time of the day in milliseconds",
            "Days": "Day of the study, 0 to 9",
            "Subject": "Person",
        },
        "Belenky, G. et al. (2003). Patterns of performance degradation and restoration during "
        "sleep restriction and subsequent recovery: a sleep dose-response study. Journal of Sleep "
        "Research 12, 1-12. Via the R package lme4.",
    ),
    "wine": Entry(
        "Bitterness of wine",
        "Nine judges each tasted eight bottles: two for each combination of temperature and skin "
        "contact while the grapes were crushed. An ordinal response.",
        {
            "response": "Bitterness on a scale of 0 to 100",
            "rating": "The same in five ordered classes, 1 to 5",
            "temp": "cold or warm",
            "contact": "Whether the juice stayed on the skins: no or yes",
            "bottle": "Bottle, 1 to 8",
            "judge": "Judge, 1 to 9",
        },
        "Randall, J. (1989). The analysis of sensory data by generalised linear model. "
        "Biometrical Journal, 781-793. Via the R package ordinal.",
    ),
}
