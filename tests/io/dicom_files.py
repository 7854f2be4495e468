"""DICOM files for the tests."""

import pydicom


def write_dicom(path, pixels, photometric="MONOCHROME2", bits=16, syntax=None, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    dataset.set_pixel_data(pixels, photometric, bits)
    dataset.update(tags)
    if syntax:
        dataset.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
