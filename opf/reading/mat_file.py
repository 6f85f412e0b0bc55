def read_mat(data: bytes) -> dict:
    raise NotImplementedError
