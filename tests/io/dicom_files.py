import numpy as np
import pydicom


def write_dicom(path, stored, *, height=0.0, patient="patient-id-4711", preamble=True, compress=False, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = pydicom.uid.CTImageStorage, pydicom.uid.generate_uid()
    dataset.PatientID, dataset.PatientName = patient, "Secret^Name"
    dataset.SeriesInstanceUID = pydicom.uid.generate_uid(entropy_srcs=[patient])
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = [0, 0, height], [1, 0, 0, 0, 1, 0]
    dataset.RescaleSlope, dataset.RescaleIntercept = 2, -1024
    dataset.set_pixel_data(np.asarray(stored, dtype=np.int16), "MONOCHROME2", 16)
    for keyword, (representation, value) in tags.items():
        dataset.add_new(keyword, representation, value)
    if compress:
        dataset.compress(pydicom.uid.RLELossless)
    if not preamble:
        dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.save_as(path, enforce_file_format=preamble, **({} if preamble else {"implicit_vr": True}))
