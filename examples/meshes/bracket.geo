// An angle bracket in millimetres: a flange with two bolt holes, and an arm with a fillet.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 8, 40, 45};
Box(2) = {0, 0, 0, 60, 40, 8};
Box(3) = {8, 0, 8, 6, 40, 6};
Cylinder(4) = {14, -1, 14, 0, 42, 0, 6};
Cylinder(5) = {-1, 10, 30, 10, 0, 0, 4};
Cylinder(6) = {-1, 30, 30, 10, 0, 0, 4};
BooleanDifference(7) = {Volume{3}; Delete;}{Volume{4}; Delete;};
BooleanUnion(8) = {Volume{1}; Delete;}{Volume{2, 7}; Delete;};
BooleanDifference(9) = {Volume{8}; Delete;}{Volume{5, 6}; Delete;};
Physical Volume("aluminium") = {9};
Physical Surface("bolts") = {Surface In BoundingBox{-1, 5, 25, 9, 35, 35}};
Physical Surface("tip") = {Surface In BoundingBox{59, -1, -1, 61, 41, 9}};
Mesh.MeshSizeMax = 5.5;
Mesh.MeshSizeFromCurvature = 10;
Mesh.ElementOrder = 2;
Mesh.Binary = 1;
