from .estimates import distortion as distortion
from .estimates import latent as latent
from .estimates import survival as survival
from .intervals import coefficients as coefficients
from .intervals import effects as effects
from .intervals import sensitivity as sensitivity
from .paths import cv as cv
from .paths import path as path
