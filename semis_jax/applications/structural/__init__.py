"""Structural model updating: from ambient accelerations to located damage."""

from semis_jax.applications.structural.frame import detailed_frame, reduced_frame
from semis_jax.applications.structural.identification.identify import identify_modes
from semis_jax.applications.structural.modes import Band, Modes
from semis_jax.applications.structural.records.reading import Record, read_record
from semis_jax.applications.structural.simulation import simulate_record
from semis_jax.applications.structural.structure import Structure, shear_building
from semis_jax.applications.structural.updating.damage import Damage, assess_damage
from semis_jax.applications.structural.updating.update import (
    ModelError,
    Update,
    update_structure,
    updating_model,
)

__all__ = [
    "Band",
    "Damage",
    "ModelError",
    "Modes",
    "Record",
    "Structure",
    "Update",
    "assess_damage",
    "detailed_frame",
    "identify_modes",
    "read_record",
    "reduced_frame",
    "shear_building",
    "simulate_record",
    "update_structure",
    "updating_model",
]
