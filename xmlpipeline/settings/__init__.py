"""organism.yaml to frozen specs. It knows no pattern: `xmlpipeline.config` adds their sections.

`loader` is the way in. `parsing` makes a tree that knows its line numbers, and `reader` structures the tree
into the classes of `organism` by their annotations, for which `field_types` has the vocabulary.
"""

from xmlpipeline.settings.organism import ConfigSection, OrganismSpec
from xmlpipeline.settings.secrets import Redactor
from xmlpipeline.settings.server import RateLimit, Tls
from xmlpipeline.settings.specs import AgentSpec
