"""The CD4 data: the paper's model, then the population median from the latent AR(1) model."""

from lqhmm_sm import LQHMM, datasets

cd4 = datasets.load_cd4()
model = LQHMM.from_formula(
    "logcd4 ~ time + age + drugs", cd4, groups="id", states=3, dropout_classes=2
)
print(model.fit(q=0.25).summary(), end="\n\n\n")

model = LQHMM.from_formula(
    "logcd4 ~ visit + age", cd4, groups="id", time="visit", states="continuous"
)
results = model.fit()
print(results.summary(), end="\n\n\n")
print(results.population().summary(digits=2))
